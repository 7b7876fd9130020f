"""The adapter through which Ax asks a `Plan` for suggestions and predictions."""

from collections.abc import Collection
from functools import partial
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
from ax.generators.base import Generator
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from ..acquisition.batch import NothingLeftError
from ..campaign.plan import Plan
from ..campaign.problem import Problem
from ..definition.target import Target
from ..discovery.unknown import UnknownGraph
from ..errors import InputError
from ..seeding import normals, seeded
from ..validation import listing
from .goals import thresholds_of
from .ledger import FINISHED, Ledger
from .parameters import ParameterMap
from .recipe import Recipe
from .reporting import TARGET_KEY, prepare, restate, target_digest

_DRAWS = 256
# In standard deviations: a chance of 95%.
_SURE = 1.645


def _needed(problem: Problem) -> set[Any]:
    """The target's variables and all their known causes. Without one, a regression that matters gets no rows."""
    graph = problem.graph
    if isinstance(graph, UnknownGraph):
        graph = nx.DiGraph(list(graph.required))
    wanted = set(problem.target)
    return wanted.union(*(nx.ancestors(graph, name) for name in wanted if name in graph))


def _measure(target: Target, means: Tensor) -> Tensor:
    return target.sense * target.utility(means)


class CausalGenerator(Generator):
    """Carries the method to the adapter."""

    def __init__(self, method: Recipe) -> None:
        self.method = method

    @property
    def can_predict(self) -> bool:
        return True

    @property
    def can_model_in_sample(self) -> bool:
        return True


class CausalAdapter(Adapter):
    """Reads the experiment itself, whenever it is asked: Ax's training data hold no samples, and go stale."""

    generator: CausalGenerator
    stamp: Any = None
    _generating = False
    _unchecked: Collection[str] = ()

    @property
    def _ledger(self) -> Ledger:
        return Ledger.of(self.generator.method, self._experiment)

    def _plan(self) -> tuple[Ledger, Plan]:
        ledger = self._ledger
        plan = ledger.plan()
        ledger.tell()
        return ledger, plan

    def _signatures(self) -> dict[int, str]:
        """Of the measured variables' metrics, by position, and at `p` of the distance if the experiment records it."""
        method, metrics = self.generator.method.current(self._experiment), self._experiment.metrics
        names = [*method.metric_names, method.distance]
        absent = [*method.left_out(metrics), method.distance not in metrics]
        return {
            i: metrics[name].signature if name in metrics else name for i, name in enumerate(names) if not absent[i]
        }

    def _fit(self, search_space: SearchSpace, experiment_data: ExperimentData) -> None:
        # Ax's analyses expect a prediction of every metric in the training data.
        self.outcomes, data = list(self._signatures().values()), self._training_data
        self._unchecked = self._logged_apart(data.observation_data)
        ours = data.observation_data.columns.get_level_values(-1).isin(set(self.outcomes) - self._unchecked)
        if len(data.observation_data):
            ours |= data.observation_data.columns.get_level_values(0) == "metadata"
            self._training_data = ExperimentData(data.arm_data, data.observation_data.loc[:, ours])
        self._metric_signatures = self._metric_signatures & set(self.outcomes)

    def _logged_apart(self, observations: pd.DataFrame) -> set[str]:
        """The logged metrics that other arms have than the rest. Ax's cross-validation fails on such a table."""
        is_logged = self.generator.method.current(self._experiment).logged
        logged = {signature for i, signature in self._signatures().items() if i < len(is_logged) and is_logged[i]}
        if not logged or observations.empty:
            return set()
        is_measured = observations["mean"].reindex(columns=self.outcomes).notna()
        has_result = is_measured.drop(columns=list(logged)).any(axis="columns")
        return {signature for signature in logged if not is_measured[signature].equals(has_result)}

    def _check(self, config: OptimizationConfig | None) -> None:
        experiment, own = self._experiment, self._experiment.optimization_config
        method = self.generator.method.current(experiment)
        if method.refusal is not None:
            raise InputError(method.refusal)
        if config is not None and config != own and (config.outcome_constraints or not method.distance):
            raise InputError("Only the experiment's own optimization config can be honoured: set this one on it.")
        if left_out := list(compress(method.problem.variables, method.left_out(experiment.metrics))):
            needed = _needed(method.problem) - set(method.indexed.exact_names)
            if unmeasured := [name for name in left_out if name in needed]:
                raise InputError(
                    f"metrics names no metric for the variable {listing(unmeasured)}. Every variable in the "
                    "target needs one, and so do its causes: add it to metrics, or leave it out of the problem."
                )
        if experiment.db_id is not None:
            self.generator.method.require_storable()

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
        prepare(self.generator.method, self._experiment)
        # Open trials are read from the experiment. Only what is not a trial yet is taken from Ax, which lists
        # it under every metric.
        lists = [[f for f in features if f.trial_index is None] for features in (pending_observations or {}).values()]
        ledger = self._ledger
        restate(ledger)
        ledger.tell(ledger.parameter_map.notes())
        parameter_map = ledger.parameter_map if search_space is None else ParameterMap(ledger.method, search_space)
        if fixed_features is not None:
            # Ax would round or drop a bad value before `_gen` sees it.
            parameter_map.space(fixed_features.parameters)
        self._generating = True
        try:
            waiting = {"": max(lists, key=len, default=[])}
            return super().gen(n, search_space, optimization_config, waiting, fixed_features, model_gen_options)
        finally:
            self._generating = False

    def _gen(
        self,
        n: int,
        search_space: SearchSpace,
        optimization_config: OptimizationConfig | None,
        pending_observations: dict[str, list[ObservationFeatures]],
        fixed_features: ObservationFeatures | None,
        model_gen_options: Any,
    ) -> GenResults:
        ledger, plan = self._plan()
        parameter_map = (
            ledger.parameter_map
            if search_space == ledger.parameter_map.search_space
            else ParameterMap(ledger.method, search_space)
        )
        ledger.tell(plan.warnings())
        fixed = {} if fixed_features is None else fixed_features.parameters
        pending = ledger.pending() + [ledger.row(features.parameters) for features in pending_observations[""]]
        try:
            rows = plan.suggest(
                n, pending, parameter_map.space(fixed), ledger.abandoned(), context=parameter_map.context(fixed)
            )
        except NothingLeftError:
            raise InputError(
                "Every setting that is allowed was abandoned. Only what failed is suggested again."
            ) from None
        arms = [parameter_map.parameters(row) for row in rows]
        for arm in arms:
            if any(arm[name] != value for name, value in fixed.items()):
                raise InputError(f"The fixed values {dict(fixed)} cannot be honoured: fix the levers' own parameters.")
        return GenResults(
            [ObservationFeatures(arm) for arm in arms], [1.0] * n, gen_metadata={TARGET_KEY: target_digest(ledger)}
        )

    def _predict(
        self, observation_features: list[ObservationFeatures], use_posterior_predictive: bool = False
    ) -> list[ObservationData]:
        if self._generating:
            # Ax would store a `p x p` table of predictions with every trial, and goes on without.
            raise NotImplementedError
        ledger, plan = self._plan()
        X = torch.stack([ledger.row(features.parameters) for features in observation_features])
        return self._predictions(plan, X, use_posterior_predictive)

    def _cross_validate(
        self,
        search_space: SearchSpace,
        cv_training_data: ExperimentData,
        cv_test_points: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
    ) -> list[ObservationData]:
        ledger, _ = self._plan()
        # Arms outside the search space, such as a pool's control, are in no fold and always teach.
        held_out = set(self._training_data.arm_data.index[self.training_in_design]) - set(
            cv_training_data.arm_data.index
        )
        rest = [
            seen
            for index, record in ledger.records.items()
            for arm, seen in record.observed.items()
            if (index, arm) not in held_out
        ]
        X = torch.stack([ledger.row(features.parameters) for features in cv_test_points])
        return self._predictions(ledger.empty.extended(rest), X, use_posterior_predictive, self._unchecked)

    @torch.no_grad()
    def _predictions(self, plan: Plan, X: Tensor, noisy: bool, without: Collection[str] = ()) -> list[ObservationData]:
        """At `n x d` settings, each variable's mean and the distance or objective of these means."""
        problem, found = plan.problem, []
        signatures = {i: signature for i, signature in self._signatures().items() if signature not in without}
        model: Any = plan.model
        distance = partial(_measure, plan.target)
        for row in X:
            posterior = model.posterior(row[None])
            mean, variance = (part[0] for part in plan.moments(row[None]))
            noise = torch.zeros_like(variance)
            if noisy:
                of_sample = model.posterior(row[None], observation_noise=True).variance[0]
                noise = (of_sample - posterior.variance[0]).clamp_min(0) / problem.n_samples
            with seeded(plan.seed):
                draws = posterior.rsample(torch.Size([_DRAWS]))[:, 0] + (mean - posterior.mean[0])
                draws = draws + noise.sqrt() * normals(*draws.shape)
            length = distance(mean)
            doubt = (distance(draws) - length).square().mean()
            means, variances = (
                np.append(a, b)[list(signatures)] for a, b in ((mean, length), (variance + noise, doubt))
            )
            found.append(ObservationData(list(signatures.values()), means, np.diag(variances)))
        return found

    @torch.no_grad()
    def _candidates(self) -> tuple[list[tuple[Trial, Tensor]], Tensor, Tensor] | None:
        """The `k` allowed arms with results that are predicted to keep the limits, unless we cannot judge them.

        With them come the `k x m` weighted terms of the experiment's objective, and which arms are sure to keep them.
        """
        ledger, config, places = self._ledger, self._experiment.optimization_config, self._signatures()
        signatures, plan = list(places.values()), ledger.plan()
        weights = {} if config is None else dict(config.objective.metric_weights)
        tried = [
            (trial, seen.setting)
            for index, record in ledger.records.items()
            if isinstance(trial := self._experiment.trials[index], Trial) and trial.status in FINISHED
            for seen in record.observed.values()
        ]
        if not (tried and weights and weights.keys() <= set(signatures)) or ledger.method.refusal is not None:
            return None
        X, target = torch.stack([row for _, row in tried]), plan.target
        means, variances = plan.moments(X)
        values = torch.cat([means, _measure(target, means)[:, None]], -1)[:, list(places)]
        terms = values[:, list(map(signatures.index, weights))] * values.new_tensor(list(weights.values()))
        kept = torch.tensor(ledger.parameter_map.allows(X)) & (target.violations(means) <= 0).all(-1)
        margin = _SURE * variances.sqrt() if target.has_limits else 0.0
        sure = ((means + margin <= target.upper) & (means - margin >= target.lower)).all(-1)
        return list(compress(tried, kept.tolist())), terms[kept], sure[kept]

    def _prediction(self, row: Tensor) -> tuple[dict[str, float], dict[str, dict[str, float]]]:
        (found,) = self._predictions(self._ledger.plan(), row[None], noisy=False)
        return found.means_dict, {name: {name: row[name]} for name, row in found.covariance_matrix.items()}

    def best_arm(self) -> tuple[Arm, Any] | None:
        """The candidate whose predicted objective is best, of those that are sure to keep the limits if any is."""
        config = self._experiment.optimization_config
        if config is None or config.is_moo_problem or (found := self._candidates()) is None or not found[0]:
            return None
        tried, terms, sure = found
        trial, row = tried[int(terms.sum(-1).masked_fill(sure.any() & ~sure, -torch.inf).argmax())]
        return trial.arms[0], self._prediction(row)

    def pareto_frontier(self) -> dict[int, tuple[dict[str, Any], Any]] | None:
        """By trial, the candidates that reach the thresholds and that no other beats in every objective."""
        config = self._experiment.optimization_config
        if config is None or (found := self._candidates()) is None:
            return None
        (tried, terms, _), objective, thresholds = found, config.objective, thresholds_of(self._experiment)
        if len(objective._parsed[1]) < len(objective.metric_names):
            return None
        pairs = zip(objective.metric_names, objective.metric_weights, strict=True)
        floors = [weight * thresholds[name] if name in thresholds else -torch.inf for name, (_, weight) in pairs]
        kept = is_non_dominated(terms) & (terms >= terms.new_tensor(floors)).all(-1)
        return {trial.index: (trial.arms[0].parameters, self._prediction(row)) for trial, row in compress(tried, kept)}
