"""The adapter through which Ax asks a `Plan` for suggestions and predictions."""

from collections.abc import Collection
from itertools import compress
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch
from ax.adapter.base import Adapter, GenResults
from ax.adapter.data_utils import ExperimentData
from ax.core.arm import Arm
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationData, ObservationFeatures
from ax.core.optimization_config import OptimizationConfig
from ax.core.search_space import SearchSpace
from ax.core.trial import Trial
from ax.core.types import TModelPredictArm
from ax.generators.base import Generator
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from ..acquisition.batch import NothingLeftError
from ..campaign.plan import Plan
from ..campaign.problem import Problem
from ..decision.feasibility import SURE
from ..discovery.unknown import UnknownGraph
from ..errors import InputError
from ..models.base import POINTWISE_DRAWS
from ..seeding import balanced_normals
from ..validation import listing
from .goals import FINISHED, is_sum, thresholds_of
from .parameters import ParameterMap
from .reporting import TARGET_KEY, prepare, restate, target_digest
from .spec import StrategySpec
from .trial_cache import TrialCache


class CausalGenerator(Generator):
    """Carries the strategy's spec to the adapter. `method` is the key under which Ax stores that."""

    def __init__(self, method: StrategySpec) -> None:
        self.spec = method

    @property
    def can_predict(self) -> bool:
        return True

    @property
    def can_model_in_sample(self) -> bool:
        return True


class CausalAdapter(Adapter):
    """Reads the experiment itself, whenever it is asked: Ax's training data hold no samples, and go stale.

    Attributes:
        fitted_to: The objects from which Ax's training data and the best arm were last made.
    """

    generator: CausalGenerator
    fitted_to: list[Any] | None = None
    # During `gen`, the trials and the search space for which it was called.
    _request: tuple[TrialCache, ParameterMap] | None = None
    _unchecked: Collection[str] = ()

    def _trials(self) -> TrialCache:
        return TrialCache.of(self.generator.spec, self._experiment)

    def _signatures(self, cache: TrialCache) -> dict[int, str]:
        """Of the measured variables' metrics, by position, and at `p` of the distance if the experiment records it."""
        translation, metrics = cache.translation, self._experiment.metrics
        names = [*translation.metric_names, translation.distance_name]
        absent = [*translation.is_left_out, translation.distance_name not in metrics]
        return {
            i: metrics[name].signature if name in metrics else name for i, name in enumerate(names) if not absent[i]
        }

    def _fit(self, search_space: SearchSpace, experiment_data: ExperimentData) -> None:
        cache, data = self._trials(), self._training_data
        signatures = self._signatures(cache)
        # Ax's analyses expect a prediction of every metric in the training data.
        self.outcomes = list(signatures.values())
        logged = {signatures[i] for i, is_logged in enumerate(cache.translation.is_logged) if is_logged}
        self._unchecked = self._logged_apart(data.observation_data, logged)
        ours = data.observation_data.columns.get_level_values(-1).isin(set(self.outcomes) - self._unchecked)
        if len(data.observation_data):
            ours |= data.observation_data.columns.get_level_values(0) == "metadata"
            self._training_data = ExperimentData(data.arm_data, data.observation_data.loc[:, ours])
        self._metric_signatures = self._metric_signatures & set(self.outcomes)

    def _logged_apart(self, observations: pd.DataFrame, logged: set[str]) -> set[str]:
        """The logged metrics that other arms have than the rest. Ax's cross-validation fails on such a table."""
        if not logged or observations.empty:
            return set()
        is_measured = observations["mean"].reindex(columns=self.outcomes).notna()
        has_result = is_measured.drop(columns=list(logged)).any(axis="columns")
        return {signature for signature in logged if not is_measured[signature].equals(has_result)}

    def _check(self, config: OptimizationConfig | None) -> None:
        experiment, spec = self._experiment, self.generator.spec
        translation = spec.translation(experiment)
        if translation.refusal is not None:
            raise InputError(translation.refusal)
        is_own = config is None or config == experiment.optimization_config
        if not is_own and (translation.is_from_graph or (config and config.outcome_constraints)):
            raise InputError("Only the experiment's own optimization config can be honoured: set this one on it.")
        if left_out := list(compress(translation.problem.variables, translation.is_left_out)):
            needed = _needed(translation.problem) - set(translation.indexed.exact_names)
            if unmeasured := [name for name in left_out if name in needed]:
                raise InputError(
                    f"metrics names no metric for the variable {listing(unmeasured)}. Every variable in the "
                    "target needs one, and so do its causes: add it to metrics, or leave it out of the problem."
                )
        if experiment.db_id is not None:
            spec.require_storable()

    def gen(
        self,
        n: int,
        search_space: SearchSpace | None = None,
        optimization_config: OptimizationConfig | None = None,
        pending_observations: dict[str, list[ObservationFeatures]] | None = None,
        fixed_features: ObservationFeatures | None = None,
        model_gen_options: Any = None,
    ) -> GeneratorRun:
        self._check(optimization_config)
        prepare(self.generator.spec, self._experiment)
        cache = self._trials()
        restate(cache)
        cache.tell([*cache.parameter_map.notes(), *cache.caveats()])
        parameter_map = cache.parameter_map if search_space is None else ParameterMap(cache.translation, search_space)
        if fixed_features is not None:
            # Ax would round or drop a bad value before `_gen` sees it.
            parameter_map.check_fixed(fixed_features.parameters)
        # Open trials are read from the experiment. Only what is not a trial yet is taken from Ax, which lists
        # it under every metric.
        lists = [[f for f in features if f.trial_index is None] for features in (pending_observations or {}).values()]
        waiting = {"": max(lists, key=len, default=[])}
        self._request = cache, parameter_map
        try:
            return super().gen(n, search_space, optimization_config, waiting, fixed_features, model_gen_options)
        finally:
            self._request = None

    def _gen(
        self,
        n: int,
        search_space: SearchSpace,
        optimization_config: OptimizationConfig | None,
        pending_observations: dict[str, list[ObservationFeatures]],
        fixed_features: ObservationFeatures | None,
        model_gen_options: Any,
    ) -> GenResults:
        assert self._request is not None
        cache, parameter_map = self._request
        plan = cache.plan()
        cache.tell(plan.warnings())
        fixed = {} if fixed_features is None else fixed_features.parameters
        pending = cache.pending() + [cache.row(features.parameters) for features in pending_observations[""]]
        try:
            rows = plan.suggest(
                n, pending, parameter_map.space(fixed), cache.abandoned(), context=parameter_map.context(fixed)
            )
        except NothingLeftError:
            raise InputError(
                "Every setting that is allowed was abandoned. Only what failed is suggested again."
            ) from None
        arms = [parameter_map.parameters(row) for row in rows]
        if any(arm[name] != value for arm in arms for name, value in fixed.items()):
            raise InputError(f"The fixed values {dict(fixed)} cannot be honoured: fix no parameter that is derived.")
        return GenResults(
            [ObservationFeatures(arm) for arm in arms], [1.0] * n, gen_metadata={TARGET_KEY: target_digest(cache)}
        )

    def _predict(
        self, observation_features: list[ObservationFeatures], use_posterior_predictive: bool = False
    ) -> list[ObservationData]:
        if self._request is not None:
            # Ax would store a `p x p` table of predictions with every trial, and goes on without.
            raise NotImplementedError
        cache = self._trials()
        cache.tell(cache.caveats())
        X = torch.stack([cache.row(features.parameters) for features in observation_features])
        return _predictions(cache.plan(), X, self._signatures(cache), is_noisy=use_posterior_predictive)

    def _cross_validate(
        self,
        search_space: SearchSpace,
        cv_training_data: ExperimentData,
        cv_test_points: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
    ) -> list[ObservationData]:
        cache = self._trials()
        cache.tell(cache.caveats())
        # Arms outside the search space, such as a pool's control, are in no fold and always teach.
        in_folds = self._training_data.arm_data.index[self.training_in_design]
        held_out = set(in_folds) - set(cv_training_data.arm_data.index)
        rest = [
            seen
            for index, record in cache.records.items()
            for arm, seen in record.observed.items()
            if (index, arm) not in held_out
        ]
        X = torch.stack([cache.row(features.parameters) for features in cv_test_points])
        signatures = {i: one for i, one in self._signatures(cache).items() if one not in self._unchecked}
        return _predictions(cache.empty.extended(rest), X, signatures, is_noisy=use_posterior_predictive)

    @torch.no_grad()
    def _candidates(self, cache: TrialCache) -> tuple[list[Trial], Tensor, Tensor] | None:
        """The `k` finished trials that may be the answer, unless we cannot judge the experiment's objective.

        As for a recommendation, they are the allowed ones that are sure to keep the limits, or else the surest.

        Returns:
            The trials, their `k x d` settings, and the `k x m` weighted terms of the objective that are predicted.
        """
        config, trials = self._experiment.optimization_config, self._experiment.trials
        places = {signature: i for i, signature in self._signatures(cache).items()}
        weights = {} if config is None else dict(config.objective.metric_weights)
        tried = [
            (trial, seen.setting)
            for index, record in cache.records.items()
            if isinstance(trial := trials[index], Trial) and trial.status in FINISHED
            for seen in record.observed.values()
        ]
        if (
            not (tried and weights and weights.keys() <= places.keys())
            or cache.translation.refusal
            or cache.space_error
        ):
            return None
        plan = cache.plan()
        target = plan.target
        X = torch.stack([row for _, row in tried])
        means, _, chances = plan.assess(X)
        chances = chances * plan.indexed.domain.allows(X)
        is_kept = (chances > 0) & (chances >= chances.max().clamp_max(SURE))
        values = torch.cat([means, target.sense * target.utility(means)[:, None]], -1)
        terms = values[:, [places[signature] for signature in weights]] * values.new_tensor(list(weights.values()))
        return [trial for trial, _ in compress(tried, is_kept)], X[is_kept], terms[is_kept]

    def _for_arms(self, cache: TrialCache, X: Tensor) -> list[TModelPredictArm]:
        """The predictions at `k x d` settings, as Ax gives them with its best arms."""
        return [
            (found.means_dict, {name: {name: row[name]} for name, row in found.covariance_matrix.items()})
            for found in (_predictions(cache.plan(), X, self._signatures(cache)) if len(X) else ())
        ]

    def best_arm(self) -> tuple[Arm, TModelPredictArm] | None:
        """The candidate whose predicted objective is best."""
        config, cache = self._experiment.optimization_config, self._trials()
        if config is None or config.is_moo_problem or (found := self._candidates(cache)) is None or not found[0]:
            return None
        trials, X, terms = found
        best = int(terms.sum(-1).argmax())
        return trials[best].arms[0], self._for_arms(cache, X[best, None])[0]

    def pareto_frontier(self) -> dict[int, tuple[dict[str, Any], TModelPredictArm]] | None:
        """By trial, the candidates that reach the thresholds and that no other beats in every objective."""
        config, cache = self._experiment.optimization_config, self._trials()
        if config is None or is_sum(config.objective) or (found := self._candidates(cache)) is None:
            return None
        trials, X, terms = found
        thresholds = thresholds_of(self._experiment)
        pairs = zip(config.objective.metric_names, config.objective.metric_weights, strict=True)
        least = [weight * thresholds[name] if name in thresholds else -torch.inf for name, (_, weight) in pairs]
        is_kept = is_non_dominated(terms) & (terms >= terms.new_tensor(least)).all(-1)
        kept = zip(compress(trials, is_kept), self._for_arms(cache, X[is_kept]), strict=True)
        return {trial.index: (trial.arms[0].parameters, prediction) for trial, prediction in kept}


def _needed(problem: Problem) -> set[Any]:
    """The target's variables and all their known causes. Without one, a regression that matters gets no rows."""
    graph = problem.graph
    if isinstance(graph, UnknownGraph):
        graph = nx.DiGraph(list(graph.required))
    wanted = set(problem.target)
    return wanted.union(*(nx.ancestors(graph, name) for name in wanted if name in graph))


@torch.no_grad()
def _predictions(plan: Plan, X: Tensor, signatures: dict[int, str], *, is_noisy: bool = False) -> list[ObservationData]:
    """Predict at all of `k x d` settings at once.

    Args:
        plan: It has the model.
        X: The settings.
        signatures: The metrics to predict, by their variables' positions. The distance or objective is at `p`.
        is_noisy: Whether the variances include the noise of one experiment.
    """
    means, variances = plan.moments(X)
    noise = torch.zeros_like(variances)
    if is_noisy:
        of_sample, of_mean = (plan.model.posterior(X[:, None], observation_noise=flag) for flag in (True, False))
        noise = (of_sample.variance - of_mean.variance)[:, 0].clamp_min(0) / plan.problem.n_samples  # type: ignore[attr-defined]
    variances = variances + noise
    if means.shape[-1] in signatures:
        score, error = _score(plan, X, means, noise)
        means, variances = torch.column_stack([means, score]), torch.column_stack([variances, error])
    pairs = zip(means[:, list(signatures)].numpy(), variances[:, list(signatures)].numpy(), strict=True)
    return [ObservationData(list(signatures.values()), mean, np.diag(variance)) for mean, variance in pairs]


def _score(plan: Plan, X: Tensor, means: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The `k` distances or objectives of `k x p` means at `k x d` settings, and their mean square errors."""
    target = plan.target
    draws = [(weight, belief.pointwise_draws(POINTWISE_DRAWS)(X)) for weight, belief in plan.model.beliefs]
    # A screen's means are not those of the model's draws, whose errors serve all the same.
    shift = means - sum(weight * some.mean(0) for weight, some in draws)
    shift = shift + noise.sqrt() * balanced_normals(POINTWISE_DRAWS, means.shape[-1])[:, None]
    utility = target.utility(means)
    errors = [weight * (target.utility(some + shift) - utility).square().mean(0) for weight, some in draws]
    return target.sense * utility, torch.stack(errors).sum(0)
