"""All that follows from a problem, a dataset and a seed, by position. A `Campaign` and Ax put names on it."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from statistics import median_low
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from ..acquisition import table
from ..acquisition.barriers import LEAST_SHARE_FOR_EXPERIMENT, Weighted, failure_barrier
from ..acquisition.batch import Batch
from ..acquisition.best_action import BestOfScreen
from ..acquisition.improvement import improvement
from ..acquisition.initial_design import InitialDesign
from ..acquisition.safety import OPTIMISM, SafeRegion, safe_runs
from ..decision.case import Case, control_means
from ..decision.estimate import Estimate
from ..decision.frontier import frontier
from ..decision.recommendation import Recommendation
from ..definition.dataset import Dataset
from ..definition.levers import key_of
from ..definition.observations import Observation
from ..definition.target import Target
from ..errors import InputError
from ..models.averaged import OverContexts
from ..models.base import POINTWISE_DRAWS, Beliefs, CausalModel
from ..models.linear.prior import Prior
from ..models.success import Success
from ..screens.model.belief import Screen
from ..screens.ranking import ScreenEstimate
from ..seeding import seeded, seeded_globally
from ..spaces.base import Space, domain_of
from ..spaces.pool import Pool
from .blocks import block_warnings, screen_of
from .contexts import Situation
from .factory import ModelFactory, updated
from .outcomes import are_all_equal, split_by_result, suspect_results
from .problem import IndexedProblem, Problem
from .surrogate import Surrogate

# One failure may be bad luck. From so many on, experiments and the recommendation avoid where they gather.
_LEAST_FAILURES = 2
# The recommendation's chance of a result must be this share of the best chance at a tried setting.
_LEAST_SHARE_FOR_RECOMMENDATION = 0.8
# Where an acquisition function is weighted, its least value is taken from so many random settings.
_SAMPLES_FOR_WEIGHTS = 32
# A recommendation whose chance of keeping the limits is under this comes with a warning.
_DOUBTFUL = 0.9


class Assessment(NamedTuple):
    """At one setting: the `p` posterior means, their variances, and the chance of keeping the limits."""

    mean: Tensor
    variance: Tensor
    probability_feasible: float


class _Method(NamedTuple):
    """How experiments are chosen and judged in one space.

    Attributes:
        factory: Makes the acquisition function.
        n_samples: The samples that it expects of an experiment.
        screen: Makes the estimate of a screen's actions, or is None if the model's own estimate serves.
    """

    factory: table.Factory
    n_samples: int
    screen: Callable[[Case], Estimate] | None


@dataclass(frozen=True, eq=False)
class Plan:
    """An immutable campaign. Make one with `Plan.of`, and add data with `extended`.

    Attributes:
        factory: The problem, the prior and the seed, from which models are made.
        acquisition: A name or a factory.
        dataset: What was observed.
        observations: Those of the dataset, with the values of the problem's formulas filled in.
        running: The linear model after all their rows. It is updated, and not made again, as data arrive.
    """

    factory: ModelFactory
    acquisition: str | table.Factory
    dataset: Dataset
    observations: tuple[Observation, ...]
    running: CausalModel

    @classmethod
    def of(cls, problem: Problem, acquisition: str | table.Factory, prior: str | Prior, seed: int) -> "Plan":
        """A plan with no data. Raises an `InputError` if the acquisition or the prior cannot serve the problem."""
        indexed = IndexedProblem(problem)
        table.require_suitable(table.factory_of(acquisition), indexed.target, pareto=problem.pareto)
        if indexed.asks_for_network and (reason := why_linear(acquisition, prior)):
            if indexed.unknown is not None:
                raise InputError(f"{reason} It cannot be used where Gaussian processes learn the graph.")
            raise InputError(f'{reason} It cannot be used with mechanisms="curved", or with any that is not linear.')
        factory = ModelFactory(problem, indexed, prior, seed)
        dataset = Dataset(indexed.levers.names.names, indexed.levers.variables.names)
        return cls(factory, acquisition, dataset, (), factory.linear())

    def extended(self, observations: Sequence[Observation] = (), failures: Sequence[Tensor] = ()) -> "Plan":
        """The plan after further results, and after further settings that gave none."""
        if not (observations or failures):
            return self
        filled = [self.indexed.with_formulas(seen) for seen in observations]
        return replace(
            self,
            dataset=self.dataset.extended(observations, failures),
            observations=(*self.observations, *filled),
            running=updated(self.running, filled),
        )

    def __getstate__(self) -> dict[str, Any]:
        # What is cached follows from the rest, so a copy or a pickle leaves it out.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def problem(self) -> Problem:
        return self.factory.problem

    @property
    def indexed(self) -> IndexedProblem:
        return self.factory.indexed

    @property
    def seed(self) -> int:
        return self.factory.seed

    @cached_property
    def surrogate(self) -> Surrogate:
        """The choice of mechanisms, and their model."""
        target = self.indexed.target
        held_by = why_linear(self.acquisition, self.factory.prior)
        is_papers_kind = target.is_plain and not target.relative.any() and not len(self.indexed.levers.sites[0])
        if held_by is None and self.acquisition != "auto" and is_papers_kind:
            held_by = 'An acquisition other than "auto" keeps the linear model.'
        return Surrogate(self.factory, self.observations, self.running, held_by)

    @property
    def model(self) -> CausalModel:
        return self.surrogate.model

    @property
    def target(self) -> Target:
        """The target, with any changes measured from the control as it is now predicted."""
        target = self.indexed.target
        return target.anchored(control_means(self.model.beliefs)) if target.relative.any() else target

    @property
    def is_screen(self) -> bool:
        """Whether a pool's actions are judged by the belief that learns from all of them together."""
        learns_actions = isinstance(self.problem.space, Pool) and bool(self.problem.learn_effects)
        has_own_prior = self.factory.prior == "auto"
        return learns_actions and has_own_prior and self.indexed.target.is_plain and not self.surrogate.is_nonlinear

    @cached_property
    def _screen(self) -> Screen | None:
        if not self.is_screen or not any(len(seen.rows) for seen in self.observations):
            return None
        return screen_of(self.indexed, self.observations, self.surrogate.linear)

    @cached_property
    def _screen_estimates(self) -> dict[Space, ScreenEstimate]:
        """The estimate of the problem's own pool is costly, so suggestions and the recommendation share it."""
        return {}

    def _screen_estimate(self, case: Case) -> ScreenEstimate:
        assert self._screen is not None
        samples = self.indexed.target_samples
        estimate = ScreenEstimate(case.beliefs, case.solver, True, self.seed, self._screen, samples)
        return self._screen_estimates.setdefault(case.space, estimate) if case.space is self.problem.space else estimate

    def _method(self, space: Space) -> _Method:
        """Choose the acquisition and the recommender, to suit the model that `surrogate` chose.

        | model     | target                | "auto" acquisition    | recommender                 |
        | --------- | --------------------- | --------------------- | --------------------------- |
        | screen    | values                | `BestOfScreen`        | the screen's                |
        | linear    | values                | `ErrorReduction`      | closed form, chosen by Case |
        | nonlinear | values                | `ErrorReduction`      | Monte Carlo                 |
        | any       | an objective, limits  | `improvement`         | Monte Carlo                 |

        In a pool, `BestAction` takes the place of `ErrorReduction`. An initial design comes first wherever the levers'
        effects are unknown.
        """
        factory = table.for_target(
            table.factory_of(self.acquisition), self.indexed.target, space, pareto=self.problem.pareto
        )
        n_samples = self.problem.n_samples
        if factory is improvement:
            if self.problem.safety is not None:
                factory = partial(improvement, optimism=OPTIMISM)
            n_samples = self._usual_samples
        if not isinstance(space, Pool) or self._screen is None:
            return _Method(factory, n_samples, None)
        if table.name_of(factory) == "auto":
            factory = partial(BestOfScreen, estimate=self._screen_estimate)
            n_samples = self._usual_samples
        return _Method(factory, n_samples, self._screen_estimate)

    @property
    def _usual_samples(self) -> int:
        """The samples of an experiment. The problem's default says nothing of that, but the experiments so far do."""
        if self.problem.n_samples > 1:
            return self.problem.n_samples
        return median_low([seen.size for seen in self.observations if seen.setting.any()] or [1])

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `k x p` posterior means at `k x d` settings, and their variances."""
        if self._screen is not None:
            means = self._screen.at(X)
            return means.mean, means.std.square()
        posterior: Any = self.model.posterior(X[:, None])
        return posterior.mean[:, 0], posterior.variance[:, 0]

    @cached_property
    def _results(self) -> tuple[list[Tensor], list[Tensor]]:
        """The settings of the experiments that gave a result, and of those that did not."""
        succeeded, missing = split_by_result(self.observations, self.indexed.target)
        return succeeded, [*self.dataset.failures, *missing]

    @cached_property
    def _suspects(self) -> tuple[list[Tensor], list[Tensor]]:
        if not self.surrogate.is_nonlinear:
            return [], []
        return suspect_results(self.model.beliefs[0][1], self.target)

    def _stacked(self, settings: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(settings)) if settings else self.indexed.levers.row({})[None][:0]

    def _classifier(self, succeeded: Sequence[Tensor], failed: Sequence[Tensor]) -> Success:
        bounds = self.indexed.bounds_with([*succeeded, *failed])
        return Success(self._stacked(succeeded), self._stacked(failed), bounds, self.indexed.domain)

    def success(self) -> Success | None:
        """The chance of a result, or None while nothing has failed."""
        succeeded, failed = self._results
        return self._classifier(succeeded, failed) if failed else None

    @cached_property
    def _avoidance(self) -> Success | None:
        """The chance of a result that is believed and not far worse than predicted, once several runs gave none."""
        succeeded, failed = self._results
        _, broken = self._suspects
        if len(failed) + len(broken) < _LEAST_FAILURES:
            return None
        keys = {key_of(setting) for setting in broken}
        return self._classifier([setting for setting in succeeded if key_of(setting) not in keys], failed + broken)

    def _without_failing_actions(self, pool: Pool, least_share: float) -> Pool:
        """The pool without the actions that keep failing or are likely to, unless that would leave none."""
        success = self._avoidance
        if success is None:
            return pool
        choices = domain_of(pool, self.indexed.levers).choices
        # Where each action has a lever of its own, the classifier can hardly tell them apart, but their counts can.
        balance = Counter(map(key_of, success.failed))
        balance.subtract(key_of(setting) for setting in self._results[0])
        keeps_failing = torch.tensor([balance[key_of(row)] >= _LEAST_FAILURES for row in choices])
        is_kept = ~keeps_failing & (success.chance(choices) >= least_share * success.best)
        return Pool(choices[is_kept]) if is_kept.any() and not is_kept.all() else pool

    def warnings(self) -> list[str]:
        """What a user should know before relying on a suggestion or a recommendation."""
        return [*block_warnings(self.observations), *self.surrogate.fallback_warnings()]

    def suggest(
        self,
        q: int,
        pending: list[Tensor],
        space: Space,
        avoid: Sequence[Tensor] = (),
        *,
        distinct: bool = False,
        context: Mapping[Any, Any] | None = None,
    ) -> list[Tensor]:
        """Choose `q` settings of `d` values, one after another.

        Args:
            q: How many.
            pending: The settings that are running.
            space: The allowed settings.
            avoid: Settings that must not be chosen.
            distinct: Whether they must differ from each other and from the pending ones.
            context: The values of some contexts. The others are taken as their means so far.
        """
        space = self.situation(context).space(space, self.indexed.levers)
        safe = self._safe_region(space)
        if isinstance(space, Pool) and safe is not None:
            space = Pool(safe.safe_actions(domain_of(space, self.indexed.levers).choices))
            safe = None
        if isinstance(space, Pool):
            space = self._without_failing_actions(space, LEAST_SHARE_FOR_EXPERIMENT)
        indexed = self.indexed
        method = self._method(space)
        design = InitialDesign(
            levers=indexed.levers,
            domain=indexed.domain if space is self.problem.space else domain_of(space, indexed.levers),
            get_observed=lambda: self.surrogate.settings,
            failed=self._stacked(self.dataset.failures),
            is_nonlinear=self.surrogate.needs_initial_design,
            seed=self.seed,
            needs_control=bool(indexed.target.relative.any()),
            is_flat=self.surrogate.is_nonlinear and are_all_equal(self.observations, indexed.target),
        )
        seeding = seeded if table.draws_locally(method.factory) else seeded_globally
        # Repeated failures change the seed too, or a random design would never get past a setting that fails.
        progress = self.dataset.n_samples + max(0, len(self.dataset.failures) - 1)
        build = partial(self._acquisition_function, method, space, safe)
        confine = torch.clone if safe is None else safe.confined
        batch = Batch(space, design, lambda: self._suspects[0], build, confine, partial(seeding, self.seed, progress))
        try:
            return batch.choose(q, pending, avoid, distinct=distinct)
        except UnsupportedError as error:
            raise InputError(f"The acquisition function cannot do this: {error}") from error

    def _baseline(self) -> Tensor:
        """The distinct settings that were tried, or else the control."""
        return self._stacked([seen.setting for seen in self.observations] or [self.indexed.levers.row({})]).unique(
            dim=0
        )

    def _safe_region(self, space: Space) -> SafeRegion | None:
        if self.problem.safety is None:
            return None
        runs = self._stacked(safe_runs(self.observations, self.indexed.target))
        domain = domain_of(space, self.indexed.levers)
        return SafeRegion(self.model.beliefs, self.indexed.target, domain, runs, self.problem.safety)

    def _acquisition_function(
        self, method: _Method, space: Space, safe: SafeRegion | None, X_pending: Tensor | None
    ) -> AcquisitionFunction:
        common = {"space": space, "n_samples": method.n_samples, "X_pending": X_pending}
        acqf = table.build(method.factory, self.model, self.target, self._baseline, **common)
        log_weights = [] if safe is None else [safe.log_weight]
        if not isinstance(space, Pool) and self._avoidance is not None:
            log_weights.append(partial(failure_barrier, self._avoidance))
        if self.indexed.cost is not None:
            log_weights.append(self.indexed.cost.log_weight)
        domain = domain_of(space, self.indexed.levers)
        for log_weight in log_weights:
            samples = (
                domain.choices if isinstance(space, Pool) else torch.from_numpy(domain.sample(_SAMPLES_FOR_WEIGHTS))
            )
            acqf = Weighted(acqf, log_weight, samples)
        return acqf

    def situation(self, context: Mapping[Any, Any] | None) -> Situation:
        """The given values of some contexts, with the others as they have been seen."""
        indexed = self.indexed
        seen = [one.setting for one in self.observations] if indexed.levers.contexts else []
        return Situation.of(indexed.levers, indexed.domain, seen, context)

    def _beliefs(self, situation: Situation) -> Beliefs:
        """The model's beliefs, on average over the contexts. For a linear one that is its mean at their mean."""
        if not (situation.is_average and self.surrogate.is_nonlinear):
            return self.model.beliefs
        return [(w, OverContexts(belief, situation.columns, situation.values)) for w, belief in self.model.beliefs]

    @torch.no_grad()
    def assess(self, row: Tensor, situation: Situation) -> Assessment:
        """Predict at the `d` values of a setting, in these contexts."""
        X = situation.filled(row[None])
        is_averaged = situation.is_average and self.surrogate.is_nonlinear
        chance = 1.0
        if is_averaged or self.indexed.target.has_limits:
            draws = [(w, belief.pointwise_draws(POINTWISE_DRAWS)(X)[:, 0]) for w, belief in self._beliefs(situation)]
            kept = [w * (self.indexed.target.violations(some) <= 0).all(-1).to(X).mean() for w, some in draws]
            chance = min(1.0, float(sum(kept)))
        if is_averaged:
            ((_, means),) = draws
            return Assessment(means.mean(0), means.var(0, correction=0), chance)
        mean, variance = self.moments(X)
        return Assessment(mean[0], variance[0], chance)

    def recommend(
        self, space: Space, shrink: bool | None = None, context: Mapping[Any, Any] | None = None
    ) -> tuple[Recommendation, list[str]]:
        """The best setting of a space, and the warnings that go with it. The rest is as in `Campaign.recommend`."""
        situation = self.situation(context)
        case, estimate = self.decided(space, self.factory.prior == "auto" if shrink is None else shrink, situation)
        best = Recommendation(case, estimate, self.surrogate.measured, self.success, situation.unknown)
        warnings = self.warnings()
        if best.probability_feasible < _DOUBTFUL:
            warnings.append(
                "No setting is likely to keep the limits: the recommendation's chance is "
                f"{best.probability_feasible:.0%}. Run more experiments, or loosen the limits."
            )
        return best, warnings

    def frontier(self, space: Space, situation: Situation) -> Tensor:
        """The `k x d` settings of a space that no other beats in every objective. The recommendation is among them."""
        if self.indexed.target.direction.count_nonzero() < 2:
            raise InputError("A frontier needs at least two variables that are maximized or minimized.")
        case, estimate = self.decided(space, False, situation)
        return frontier(case, estimate.setting)

    def decided(self, space: Space, shrink: bool, situation: Situation) -> tuple[Case, Estimate]:
        """Find the best setting. If runs are likely to fail there, find it again among those where they are not."""
        space = situation.space(space, self.indexed.levers)
        if isinstance(space, Pool):
            space = self._without_failing_actions(space, _LEAST_SHARE_FOR_RECOMMENDATION)
        case, estimate = self._estimated(space, shrink, situation, None)
        if not isinstance(space, Pool) and (success := self._avoidance) is not None:
            shortfall = partial(_shortfall_in_chance, success)
            if shortfall(estimate.setting[None]) > 0:
                return self._estimated(space, shrink, situation, shortfall)
        return case, estimate

    def _estimated(self, space: Space, shrink: bool, situation: Situation, requirement: Any) -> tuple[Case, Estimate]:
        target = self.indexed.target
        is_values = target.is_plain and not target.relative.any()
        tried = None if is_values and requirement is None else self.surrogate.settings
        wanted = target.values if is_values else target.spec
        case = Case(self.model, wanted, space, target.scale, "Campaign", tried, requirement, self._beliefs(situation))
        screen = self._method(space).screen if shrink else None
        # With no data there is nothing to weigh the target against, and the nominal effects decide.
        return case, screen(case) if screen else case.estimate(shrink and bool(self.observations), self.seed)


def _shortfall_in_chance(success: Success, X: Tensor) -> Tensor:
    """By how much the chances of a result at `r x d` settings are too low for a recommendation."""
    return _LEAST_SHARE_FOR_RECOMMENDATION * success.best - success.chance(X)


def why_linear(acquisition: str | table.Factory, prior: str | Prior) -> str | None:
    """Why this method works only with the linear model, if it does."""
    if prior != "auto":
        return "The prior is one of the linear model."
    if table.needs_linear(table.factory_of(acquisition)):
        return f"The acquisition {acquisition!r} needs the linear model."
    return None
