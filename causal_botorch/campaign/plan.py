"""All that follows from a problem, a dataset and a seed, by position. A `Campaign` and Ax put names on it."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from itertools import compress
from statistics import median_low
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from ..acquisition import table
from ..acquisition.batch import Batch, Guidance, NothingLeftError
from ..acquisition.safety import NothingSafeError, SafeRegion, SafeRuns
from ..acquisition.weighted import Weighted
from ..decision.draws.frontier import frontier
from ..decision.estimate import Estimate
from ..decision.feasibility import keeps_limits, probability_feasible
from ..decision.problem import DecisionProblem, control_means
from ..decision.recommendation import Recommendation
from ..definition.dataset import Dataset
from ..definition.observations import Observation, Run
from ..definition.target import Target
from ..errors import InputError
from ..models.averaged import over_contexts
from ..models.base import POINTWISE_DRAWS, Beliefs, CausalModel, pointwise_draws
from ..models.linear.prior import Prior
from ..screens.model.belief import Screen
from ..screens.ranking import ScreenEstimate
from ..seeding import seeded, seeded_globally
from ..spaces.base import Space, domain_of
from ..spaces.pool import restricted
from ..validation import near_match
from .blocks import block_warnings, screen_of
from .contexts import ContextValues
from .factory import ModelFactory, updated
from .methods import Method, is_screen, method_for
from .outcomes import SHARE_FOR_EXPERIMENT, SHARE_FOR_RECOMMENDATION, Failures, are_all_equal, suspect_results
from .problem import IndexedProblem, Problem
from .surrogate import Surrogate

# Where an acquisition function is weighted, its least value is taken from so many random settings.
_SAMPLES_FOR_WEIGHTS = 32
# A recommendation whose chance of keeping the limits is under this comes with a warning.
DOUBTFUL = 0.9
# The decisions for so many spaces and contexts are remembered.
_MOST_REMEMBERED = 8


class Assessment(NamedTuple):
    """At `r` settings: the `r x p` posterior means, their variances, and the `r` chances of keeping the limits."""

    mean: Tensor
    variance: Tensor
    probability_feasible: Tensor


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
        return cls(factory, acquisition, Dataset.empty(indexed.levers), (), factory.linear())

    def extended(self, runs: Sequence[Run] = (), failures: Sequence[Tensor] = ()) -> "Plan":
        """The plan after further runs, and after further settings that gave none."""
        if not (runs or failures):
            return self
        filled = [self.indexed.with_formulas(run) for run in runs if isinstance(run, Observation)]
        return replace(
            self,
            dataset=self.dataset.extended(runs, failures),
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
        return is_screen(self.problem, self.indexed.target, self.factory.prior, self.surrogate)

    @cached_property
    def _screen(self) -> Screen | None:
        if not self.is_screen or not any(len(seen.rows) for seen in self.observations):
            return None
        return screen_of(self.indexed, self.observations, self.surrogate.linear)

    @cached_property
    def _screen_estimates(self) -> dict[Space, ScreenEstimate]:
        """The estimate of the problem's own pool is costly, so suggestions and the recommendation share it."""
        return {}

    def _screen_estimate(self, problem: DecisionProblem) -> ScreenEstimate:
        assert self._screen is not None
        samples = self.indexed.target_samples
        estimate = ScreenEstimate(problem.beliefs, problem.solver, True, self.seed, self._screen, samples)
        if problem.space is not self.problem.space:
            return estimate
        return self._screen_estimates.setdefault(problem.space, estimate)

    def _method(self, space: Space) -> Method:
        screen = None if self._screen is None else self._screen_estimate
        return method_for(self.problem, self.indexed.target, space, self.acquisition, self.usual_samples, screen)

    def usual_samples(self) -> int:
        """The samples of an experiment. The problem's default says nothing of that, but the experiments so far do."""
        if self.problem.n_samples > 1:
            return self.problem.n_samples
        return median_low([seen.size for seen in self.observations if seen.setting.any() and seen.size] or [1])

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `k x p` posterior means at `k x d` settings, and their variances."""
        if self._screen is not None:
            means = self._screen.at(X)
            return means.mean, means.std.square()
        posterior: Any = self.model.posterior(X[:, None])
        return posterior.mean[:, 0], posterior.variance[:, 0]

    @cached_property
    def failures(self) -> Failures:
        """The runs that gave no result."""
        return Failures(self.indexed, self.observations, self.dataset.failures)

    @cached_property
    def _suspects(self) -> tuple[list[Tensor], list[Tensor]]:
        return suspect_results(self.model.beliefs[0][1], self.target)

    @cached_property
    def _avoided(self) -> Failures:
        """Those runs, and the ones whose results were set aside as far worse than predicted."""
        _, broken = self._suspects
        return Failures(self.indexed, self.observations, self.dataset.failures, broken) if broken else self.failures

    def _stacked(self, settings: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(settings)) if settings else self.indexed.levers.row({})[None][:0]

    def warnings(self) -> list[str]:
        """What a user should know before relying on a suggestion or a recommendation."""
        return [
            *self.indexed.formulas.in_space,
            *block_warnings(self.observations),
            *self.surrogate.fallback_warnings(),
        ]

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
        indexed = self.indexed
        levers = indexed.levers
        space = self.contexts(context).space(space, levers)
        log_weights: list[Callable[[Tensor], Tensor]] = []
        stand_ins: Callable[[Tensor], Tensor] = torch.atleast_2d
        if self.problem.safety is not None:
            safe = SafeRegion(
                self.model.beliefs, indexed.target, domain_of(space, levers), self._safe_runs(), self.problem.safety
            )
            space, log_weights = restricted(space, levers, safe.contains, safe.log_weight)
            stand_ins = safe.stand_ins

        method = self._method(space)
        learns_all = self.surrogate.needs_initial_design
        design = method.design(
            levers=levers,
            domain=indexed.domain if space is self.problem.space else domain_of(space, levers),
            get_observed=lambda: self.surrogate.settings,
            failed=self._stacked(self.dataset.failures),
            learns_all=learns_all,
            seed=self.seed,
            needs_control=bool(indexed.target.relative.any()),
            is_flat=learns_all and are_all_equal(self.observations, indexed.target),
            fidelity=indexed.fidelity,
        )
        # Other people's acquisition functions draw from torch's own generator.
        seeding = seeded if table.name_of(self.acquisition) in table.BUILT_IN else seeded_globally
        # Repeated failures change the seed too, or a random design would never get past a setting that fails.
        progress = self.dataset.n_samples + max(0, len(self.dataset.failures) - 1)
        guidance = partial(self._guidance, method, space, log_weights)
        batch = Batch(design, guidance, stand_ins, partial(seeding, self.seed, progress))
        try:
            # A setting that keeps failing is run again only if nothing else is left.
            with suppress(NothingLeftError):
                if self.failures.repeated:
                    return batch.choose(q, pending, [*avoid, *self.failures.repeated], distinct=distinct)
            return batch.choose(q, pending, avoid, distinct=distinct)
        except UnsupportedError as error:
            raise InputError(f"The acquisition function cannot do this: {error}") from error

    def _baseline(self) -> Tensor:
        """The distinct settings that were tried, or else the control."""
        settings = [seen.setting for seen in self.observations] or [self.indexed.levers.row({})]
        return torch.stack(settings).unique(dim=0)

    def _safe_runs(self) -> SafeRuns | None:
        """The runs whose measured means kept the limits, or None if every limit is on a formula of the inputs."""
        indexed = self.indexed
        target = indexed.target
        is_known = indexed.known_from_inputs()
        if is_known[target.limited].all():
            return None
        # A limit that is known exactly is kept exactly, so a run need not vouch for it.
        harmless = torch.zeros_like(target.lower).clamp(target.lower, target.upper)
        means = [harmless.where(is_known, seen.rows.nanmean(0)) for seen in self.observations]
        settings = [
            seen.setting for seen, own in zip(self.observations, means, strict=True) if keeps_limits(target, own)
        ]
        if not settings:
            raise NothingSafeError(
                "Nothing is known to be safe yet. Observe a safe run first: one at a setting that you trust, in which "
                "every variable with a limit was measured and kept its limit."
            )
        return SafeRuns(torch.stack(settings), indexed.domain)

    def _guidance(self, method: Method, space: Space, log_weights: list[Callable[[Tensor], Tensor]]) -> Guidance:
        """The method's acquisition function, times these weights and the chance of a result, for each unit of cost."""
        indexed = self.indexed
        levers = indexed.levers
        beliefs = self.model.beliefs
        fidelity = indexed.fidelity
        cost = fidelity.usual_cost if indexed.cost is None else indexed.cost.function(beliefs, self.observations)
        if indexed.cost is not None:
            log_weights = [*log_weights, lambda X: -cost(X).log()]
        versions: Callable[[Tensor], Tensor] = torch.atleast_2d
        if fidelity:
            domain = domain_of(space, levers)
            versions = partial(fidelity.ranked, domain, beliefs[0][1], self.target, cost, method.n_samples)
            space = fidelity.space(space, levers)
        if (failures := self._avoided).are_avoided:
            is_promising = partial(failures.is_promising, SHARE_FOR_EXPERIMENT)
            space, of_failures = restricted(space, levers, is_promising, failures.log_weight)
            log_weights = [*log_weights, *of_failures]

        def build(X_pending: Tensor | None) -> AcquisitionFunction:
            common = {"space": space, "n_samples": method.n_samples, "X_pending": X_pending}
            acqf = table.build(method.factory, self.model, self.target, self._baseline, **common)
            for log_weight in log_weights:
                samples = domain_of(space, levers).candidates(_SAMPLES_FOR_WEIGHTS)
                # The edge of the safe region has kinks, at which a search by the gradient alone takes very long.
                acqf = Weighted(acqf, log_weight, samples, rough=self.problem.safety is not None)
            return acqf

        to_confirm, _ = self._suspects
        return Guidance(space, to_confirm, build, fidelity.at_full, versions)

    def contexts(self, context: Mapping[Any, Any] | None) -> ContextValues:
        """The given values of some contexts, with the others as they have been seen."""
        indexed = self.indexed
        seen = [one.setting for one in self.observations] if indexed.levers.contexts else []
        return ContextValues.of(indexed.levers, indexed.domain, seen, context)

    def _beliefs(self, contexts: ContextValues) -> Beliefs:
        return over_contexts(self.model.beliefs, contexts.columns, contexts.values)

    @torch.no_grad()
    def assess(self, X: Tensor, contexts: ContextValues | None = None) -> Assessment:
        """Predict at `r x d` settings, in these contexts or else in their own."""
        target = self.indexed.target
        beliefs = self.model.beliefs
        if contexts is not None:
            X = contexts.filled(X)
            averaged = over_contexts(beliefs, contexts.columns, contexts.values)
            if averaged is not beliefs:
                means = pointwise_draws(averaged, POINTWISE_DRAWS)(X)
                return Assessment(means.mean(0), means.var(0, correction=0), keeps_limits(target, means).to(X).mean(0))
        return Assessment(*self.moments(X), probability_feasible(beliefs, target, X))

    def recommend(
        self, space: Space, shrink: bool | None = None, context: Mapping[Any, Any] | None = None
    ) -> tuple[Recommendation, list[str]]:
        """The best setting of a space, and the warnings that go with it. The rest is as in `Campaign.recommend`."""
        contexts = self.contexts(context)
        problem, estimate = self.decided(space, self.factory.prior == "auto" if shrink is None else shrink, contexts)
        best = Recommendation(problem, estimate, self.surrogate.measured, self.failures.chance, contexts.unknown)
        warnings = self.warnings()
        if self.observations:
            warnings += self.indexed.formulas.by_model(self.model.beliefs, estimate.setting)
        if best.probability_feasible < DOUBTFUL:
            warnings.append(
                "No setting is likely to keep the limits: the recommendation's chance is "
                f"{best.probability_feasible:.0%}. {self._advice_on_limits()}"
            )
        return best, warnings

    def _advice_on_limits(self) -> str:
        names = self.indexed.levers.variables
        rows = [seen.rows for seen in self.observations]
        is_measured = (~torch.cat(rows).isnan()).any(0) if rows else torch.zeros(len(names), dtype=torch.bool)
        unmeasured = list(compress(names, self.indexed.target.limited & ~is_measured))
        if not (unmeasured and is_measured.any()):
            return "Run more experiments, or loosen the limits."
        close = near_match(unmeasured[0], compress(names, is_measured))
        hint = "Measure it." if close is None else f"Did you mean {close!r}?"
        return f"No result has {unmeasured[0]!r}, which has a limit. {hint}"

    def frontier(self, space: Space, contexts: ContextValues) -> Tensor:
        """The `k x d` settings of a space that no other beats in every objective. The recommendation is among them."""
        if self.indexed.target.direction.count_nonzero() < 2:
            raise InputError("A frontier needs at least two variables that are maximized or minimized.")
        problem, estimate = self.decided(space, False, contexts)
        return frontier(problem.beliefs, problem.solver, estimate.setting)

    @cached_property
    def _decisions(self) -> deque[tuple[object, tuple[DecisionProblem, Estimate]]]:
        return deque(maxlen=_MOST_REMEMBERED)

    def decided(self, space: Space, shrink: bool, contexts: ContextValues) -> tuple[DecisionProblem, Estimate]:
        """The decision problem with its estimate, which are worked out once for the same question."""
        question = space, shrink, contexts.key
        for earlier, decision in list(self._decisions):
            if earlier == question:
                return decision
        levers = self.indexed.levers
        decision = self._decided(self.indexed.fidelity.space(contexts.space(space, levers), levers), shrink, contexts)
        self._decisions.append((question, decision))
        return decision

    def _decided(self, space: Space, shrink: bool, contexts: ContextValues) -> tuple[DecisionProblem, Estimate]:
        """Find the best setting. If runs are likely to fail there, find it again among those where they are not."""
        requirements: list[Callable[[Tensor], Tensor]] = []
        if (failures := self._avoided).are_avoided:
            is_promising = partial(failures.is_promising, SHARE_FOR_RECOMMENDATION)
            shortfall = partial(failures.shortfall, SHARE_FOR_RECOMMENDATION)
            space, requirements = restricted(space, self.indexed.levers, is_promising, shortfall)
        problem, estimate = self._estimated(space, shrink, contexts, None)
        for requirement in requirements:
            if requirement(estimate.setting[None]) > 0:
                return self._estimated(space, shrink, contexts, requirement)
        return problem, estimate

    def _estimated(
        self, space: Space, shrink: bool, contexts: ContextValues, requirement: Any
    ) -> tuple[DecisionProblem, Estimate]:
        target = self.indexed.target
        is_values = target.is_plain and not target.relative.any()
        tried = None if is_values and requirement is None else self.surrogate.settings
        wanted = target.values if is_values else target.spec
        beliefs = self._beliefs(contexts)
        problem = DecisionProblem(self.model, wanted, space, target.scale, "Campaign", tried, requirement, beliefs)
        screen = self._method(space).screen if shrink else None
        # With no data there is nothing to weigh the target against, and the nominal effects decide.
        return problem, screen(problem) if screen else problem.estimate(shrink and bool(self.observations), self.seed)


def why_linear(acquisition: str | table.Factory, prior: str | Prior) -> str | None:
    """Why this method works only with the linear model, if it does."""
    if prior != "auto":
        return "The prior is one of the linear model."
    if table.needs_linear(table.factory_of(acquisition)):
        return f"The acquisition {acquisition!r} needs the linear model."
    return None
