"""The adapter through which Ax asks a `Plan` for suggestions and predictions."""

from collections.abc import Collection
from functools import cached_property
from itertools import compress
from typing import Any

import networkx as nx
import torch
from ax.adapter.base import Adapter, GenResults
from ax.adapter.data_utils import ExperimentData
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationData, ObservationFeatures
from ax.core.optimization_config import OptimizationConfig
from ax.core.search_space import SearchSpace
from ax.exceptions.core import DataRequiredError
from ax.generators.base import Generator

from ..acquisition.batch import NothingLeftError
from ..acquisition.safety import NothingSafeError
from ..campaign.problem import Problem
from ..discovery.unknown import UnknownGraph
from ..errors import InputError
from ..validation import listing
from .best import BestArms, best_arms, can_judge
from .cast import Cast
from .goals import OPEN
from .ignored import ignored_options
from .parameters import ParameterMap, require_usable_space
from .predictions import HeldOutPredictions, predictions
from .reporting import TARGET_KEY, current, prepare, target_digest
from .spec import StrategySpec
from .trial_cache import TrialCache


class SafeRunAwaitedError(DataRequiredError, NothingSafeError):
    """A trial that may prove safe is still open. Ax's `run_trials` waits on this error, and stops on any other."""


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
        fitted_to: The objects from which Ax's training data were last made.
    """

    generator: CausalGenerator
    fitted_to: list[Any] | None = None
    # During `gen`, the trials and the search space for which it was called.
    _request: tuple[TrialCache, ParameterMap] | None = None

    def trials(self) -> TrialCache:
        """The experiment's results as they are now."""
        return current(self.generator.spec, self._experiment)

    def _set_model_space(self, *args: Any, **options: Any) -> None:
        # Ax's own would fail obscurely on a parameter that is named like one of its columns.
        require_usable_space(self._experiment.search_space, ())
        super()._set_model_space(*args, **options)

    def _transform_data(
        self, experiment_data: ExperimentData, search_space: SearchSpace, transforms: Any, *args: Any, **options: Any
    ) -> tuple[ExperimentData, SearchSpace]:
        ours = [Cast if issubclass(Cast, transform) else transform for transform in transforms]
        return super()._transform_data(experiment_data, search_space, ours, *args, **options)

    def _fit(self, search_space: SearchSpace, experiment_data: ExperimentData) -> None:
        data = self._training_data
        vars(self).pop("_held_out", None)
        # Ax's analyses expect a prediction of every metric in the training data.
        self.outcomes = list(self.trials().signatures().values())
        if len(data.observation_data):
            ours = data.observation_data.columns.get_level_values(-1).isin(self.outcomes)
            ours |= data.observation_data.columns.get_level_values(0) == "metadata"
            self._training_data = ExperimentData(data.arm_data, data.observation_data.loc[:, ours])
        self._metric_signatures = self._metric_signatures & set(self.outcomes)

    def _check(self, config: OptimizationConfig | None) -> None:
        experiment, spec = self._experiment, self.generator.spec
        translation = spec.translation(experiment)
        if translation.refusal is not None:
            raise translation.refusal.with_traceback(None)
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
        # Open trials are read from the experiment. Only what is not a trial yet is taken from Ax, which lists
        # it under every metric.
        lists = [[f for f in features if f.trial_index is None] for features in (pending_observations or {}).values()]
        waiting = {"": max(lists, key=len, default=[])}
        try:
            prepare(self.generator.spec, self._experiment)
            cache = self.trials()
            self._check(optimization_config)
            ignored = ignored_options(cache.translation, self._experiment, model_gen_options)
            cache.tell([*cache.parameter_map.notes(), *cache.caveats(), *ignored])
            parameter_map = ParameterMap(cache.translation, search_space) if search_space else cache.parameter_map
            if fixed_features is not None:
                # Ax would round or drop a bad value before `_gen` sees it.
                parameter_map.check_fixed(fixed_features.parameters)
            self._request = cache, parameter_map
            return super().gen(n, search_space, optimization_config, waiting, fixed_features, model_gen_options)
        except NothingSafeError as error:
            if any(trial.status in OPEN for trial in self._experiment.trials.values()):
                raise SafeRunAwaitedError(str(error)) from None
            raise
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
                "Every setting that is allowed was abandoned or stopped early. Only what failed is suggested again."
            ) from None
        arms = [parameter_map.allowed_parameters(row) for row in rows]
        if any(arm.get(name, value) != value for arm in arms for name, value in fixed.items()):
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
        cache = self.trials()
        cache.tell(cache.caveats())
        X = torch.stack([cache.row(features.parameters) for features in observation_features])
        return predictions(cache.plan(), X, cache.signatures(), is_noisy=use_posterior_predictive)

    @cached_property
    def _held_out(self) -> HeldOutPredictions:
        cache = self.trials()
        # An arm's earlier readings would give its last one away.
        last = [seen for record in cache.records.values() for seen in record.observed.values()]
        return HeldOutPredictions(
            cache.plan() if len(last) == len(cache.observations()) else cache.empty.extended(last)
        )

    def _cross_validate(
        self,
        search_space: SearchSpace,
        cv_training_data: ExperimentData,
        cv_test_points: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
    ) -> list[ObservationData]:
        cache = self.trials()
        cache.tell(cache.caveats())
        # Arms outside the search space, such as a pool's control, are in no fold and always teach.
        in_folds = self._training_data.arm_data.index[self.training_in_design]
        held_out = set(in_folds) - set(cv_training_data.arm_data.index)
        X = torch.stack([cache.as_read(features.parameters, features.trial_index) for features in cv_test_points])
        signatures, is_noisy = cache.signatures(), use_posterior_predictive
        if len({arm for _, arm in held_out}) == 1 and (found := self._held_out.at(X, signatures, is_noisy=is_noisy)):
            return found
        rest = [
            seen
            for index, record in cache.records.items()
            for arm, seen in record.observed.items()
            if (index, arm) not in held_out
        ]
        return predictions(cache.empty.extended(rest), X, signatures, is_noisy=is_noisy)

    def pareto_frontier(self, trial_indices: Collection[int], *, by_model: bool) -> BestArms | None:
        """The trials that no other beats, which for one objective is the best. None if the model cannot judge them."""
        cache = self.trials()
        return best_arms(cache, trial_indices, by_model=by_model) if can_judge(cache) else None


def _needed(problem: Problem) -> set[Any]:
    """The target's variables and all their known causes. Without one, a regression that matters gets no rows."""
    graph = problem.graph
    if isinstance(graph, UnknownGraph):
        graph = nx.DiGraph(list(graph.required))
    wanted = set(problem.target)
    return wanted.union(*(nx.ancestors(graph, name) for name in wanted if name in graph))
