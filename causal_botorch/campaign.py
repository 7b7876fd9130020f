"""A method and the observations so far: the loop at the level of names."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from statistics import median_low
from typing import Any, Self

import pandas as pd
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from . import validation
from .acquisition import table
from .acquisition.batch import Batch
from .acquisition.best_action import BestOfScreen
from .acquisition.opening import Opening
from .blocks import block_warnings, screen_of, without_offsets
from .decision.case import Case, control_means
from .decision.recommendation import Recommendation
from .definition.levers import Setting
from .definition.observations import Observation, block_name, blocks_of, index_of, sample_rows
from .definition.target import Target
from .diagnostics.data_check import check_data
from .diagnostics.gaps import gap_message
from .diagnostics.model_check import Diagnosis, ModelCheck, rows_to_check
from .errors import CausalBotorchWarning, InputError
from .fitting import Fitting, updated
from .models.base import CausalModel
from .models.linear.prior import Prior
from .problem import Problem, Resolved
from .seeding import chosen_seed, seeded, seeded_globally
from .spaces.base import Space, domain_of
from .spaces.pool import Pool
from .surrogate import Surrogate


class Campaign:
    """Observe experiments, suggest the next ones, and recommend what to apply in the end.

    Args:
        problem: What is known and wanted.
        acquisition: "auto", "civ", "civ-ow", "ei", "ucb", "mi", "maxv", "cv", "greedy", "random", "thompson",
            or a factory of a BoTorch acquisition function. A factory is given the model, and by keyword
            whichever it takes of `target`, `space`, `n_samples`, `scale`, `X_pending`, `X_baseline`, `objective`
            and `constraints`.
        prior: "auto", "paper" or a `Prior`.
        seed: The same seed and data give the same suggestions. By default one is drawn, and kept as `seed`.

    Example:
        >>> campaign = Campaign(problem, seed=0)
        >>> campaign.observe({}, control_samples)
        >>> for setting in campaign.suggest(q=3):
        ...     campaign.observe(setting, run_experiment(setting))
        >>> campaign.recommend().setting
    """

    def __init__(
        self,
        problem: Problem,
        acquisition: str | table.Factory = "auto",
        prior: str | Prior = "auto",
        seed: int | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a Problem, got {type(problem).__name__}.")
        self._factory = table.factory_of(acquisition)
        self._problem, self._acquisition, self._prior = problem, acquisition, prior
        self._seed = chosen_seed(seed)
        self._resolved = Resolved(problem)
        self._wanted = table.wanted_by(self._factory)
        table.require_suitable(self._factory, self._resolved.target)
        if problem.mechanisms == "curved" and (reason := self._needs_linear()):
            raise InputError(f'{reason} It cannot be used with mechanisms="curved".')
        self._model = self._fitting.fitted([], curved=problem.mechanisms == "curved")
        self._observations: list[Observation] = []
        self._chosen: tuple[CausalModel, Surrogate] | None = None

    @property
    def _fitting(self) -> Fitting:
        return Fitting(self._problem, self._resolved, self._prior, self._seed)

    def _needs_linear(self) -> str | None:
        if self._prior != "auto":
            return "The prior is one of the linear model."
        return (
            f"The acquisition {self._acquisition!r} needs the linear model."
            if table.needs_linear(self._factory)
            else None
        )

    @property
    def _surrogate(self) -> Surrogate:
        if self._chosen is None or self._chosen[0] is not self._model:
            held_by, resolved, curved = self._needs_linear(), self._resolved, self._problem.mechanisms == "curved"
            is_papers_kind = resolved.target.is_plain and not (
                resolved.target.relative.any() or len(resolved.levers.sites[0])
            )
            if self._acquisition != "auto" and is_papers_kind:
                held_by = held_by or 'An acquisition other than "auto" keeps the linear model.'
            model, measured = self._model, tuple(self._observations)
            seen = measured
            if len(blocks_of(measured)) > 1:
                linear = self._fitting.fitted(measured, curved=False) if curved else model
                seen = without_offsets(measured, screen_of(resolved, measured, linear))
                model = self._fitting.fitted(seen, curved=curved)
            surrogate = Surrogate(self._problem, resolved, model, seen, measured, held_by, self._prior == "auto")
            self._chosen = self._model, surrogate
        return self._chosen[1]

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def acquisition(self) -> str | table.Factory:
        return self._acquisition

    @property
    def prior(self) -> str | Prior:
        return self._prior

    @property
    def seed(self) -> int:
        return self._seed

    @property
    def model(self) -> CausalModel:
        """The linear BoTorch model of all observations so far, or the curved one with `mechanisms="curved"`."""
        return self._surrogate.given

    @property
    def surrogate(self) -> CausalModel:
        """The BoTorch model that suggests, recommends and predicts now."""
        return self._surrogate.model

    @property
    def mechanisms(self) -> str:
        """Which are in use now: "linear" or "curved"."""
        return "curved" if self._surrogate.is_curved else "linear"

    @property
    def mechanisms_reason(self) -> str:
        """Why, in a sentence or two."""
        return self._surrogate.reason

    @property
    def n_samples(self) -> int:
        """How many samples have been observed."""
        return sum(seen.size for seen in self._observations)

    @property
    def observations(self) -> list[tuple[Setting, pd.DataFrame]]:
        """Each setting that was observed, in order, with its rows."""
        levers = self._resolved.levers
        columns = index_of(levers.variables).rename(None)
        return [
            (
                levers.setting(seen.setting, sparse=True),
                pd.DataFrame(seen.rows.numpy(), columns=columns, copy=True),
            )
            for seen in self._observations
        ]

    def _copy(self, kind: type[Any], **changes: Any) -> Any:
        twin = object.__new__(kind)
        vars(twin).update(vars(self) | {"_observations": list(self._observations)} | changes)
        return twin

    def __copy__(self) -> Self:
        return self._copy(type(self))

    def observe(
        self, setting: Mapping[Any, float], samples: Any, *, n_samples: int = 1, block: Hashable = None
    ) -> None:
        """Add the samples of one experiment. A setting outside the space is still data.

        Args:
            setting: `{lever: dose}`, where absent means 0. `{}` is the control.
            samples: A DataFrame with a row per sample. Columns are matched by name, and others are ignored.
                NaN is a missing value: the row still teaches every regression that it can.
            n_samples: How many samples each row is the mean of.
            block: The plate, day or other block of samples that share an offset. With several, each one's offset is
                learned, and predictions are for the average block.
        """
        levers = self._resolved.levers
        row, rows = levers.row(setting), sample_rows(levers.variables, samples)
        seen = Observation(row, rows, validation.whole("n_samples", n_samples), block_name(block))
        model = updated(self._model, [seen])
        if (gaps := rows.isnan()).any():
            self._warn([gap_message(self._resolved, gaps)])
        self._model = model
        self._observations.append(seen)

    def _baseline(self) -> Tensor:
        tried = [seen.setting for seen in self._observations] or [self._resolved.levers.row({})]
        return torch.stack(tried).unique(dim=0)

    def _space(self, space: Space | None) -> Space:
        if space is None:
            return self._problem.space
        domain_of(space, self._resolved.levers)
        return space

    def _target(self) -> Target:
        """With any changes measured from the control as it is now predicted."""
        target = self._resolved.target
        return target.anchored(control_means(self.surrogate.beliefs)) if target.relative.any() else target

    def suggest(
        self,
        q: int = 1,
        pending: Iterable[Mapping[Any, float]] = (),
        *,
        space: Space | None = None,
        distinct: bool = False,
    ) -> list[Setting]:
        """The `q` settings to run next, chosen one after another. The campaign is unchanged.

        Args:
            q: How many.
            pending: Settings that are running, but not yet observed.
            space: Another space than the problem's, for this call.
            distinct: Whether they must differ from each other and from the pending ones.
        """
        space, q, levers = self._space(space), validation.whole("q", q), self._resolved.levers
        waiting, distinct = levers.rows(pending, "pending"), validation.flag("distinct", distinct)
        self._warn(block_warnings(self._observations))
        rows = self._suggest(q, waiting, space, (), distinct=distinct)
        return [levers.setting(row, sparse=isinstance(space, Pool)) for row in rows]

    def _suggest(
        self, q: int, pending: list[Tensor], space: Space, avoid: Sequence[Tensor], *, distinct: bool
    ) -> list[Tensor]:
        surrogate, resolved, n_samples = self._surrogate, self._resolved, self._problem.n_samples
        factory = table.for_target(self._factory, resolved.target, space)
        if table.name_of(factory) == "auto" and isinstance(space, Pool) and surrogate.screen is not None:
            factory = partial(BestOfScreen, estimate=partial(surrogate.screen_estimate, seed=self._seed))
            if n_samples == 1:
                # The default says nothing of how large an experiment is. Those so far do.
                sizes = [seen.size for seen in self._observations if seen.setting.any()]
                n_samples = median_low(sizes or [1])
        wanted = self._wanted if factory is self._factory else table.wanted_by(factory)

        def build(X_pending: Tensor | None) -> AcquisitionFunction:
            common = {"space": space, "n_samples": n_samples, "X_pending": X_pending}
            return table.build(factory, wanted, surrogate.model, self._target(), self._baseline, **common)

        seed = partial(seeded if table.draws_locally(factory) else seeded_globally, self._seed, self.n_samples)
        is_change = bool(resolved.target.relative.any())
        domain = resolved.domain if space is self._problem.space else domain_of(space, resolved.levers)
        opening = Opening(resolved.levers, domain, surrogate.settings, surrogate.is_curved, self._seed, is_change)
        opens = surrogate.is_curved or bool(resolved.levers.unlabelled) or is_change
        rations = self._acquisition == "auto" and resolved.target.has_objective and self._problem.mechanisms != "linear"
        counts = surrogate.counts if rations else None
        try:
            return Batch(space, opening, opens, build, seed, counts).choose(q, pending, avoid, distinct=distinct)
        except UnsupportedError as error:
            raise InputError(f"The acquisition function cannot do this: {error}") from error

    def _warn(self, messages: list[str]) -> None:
        for message in messages:
            warnings.warn(message, CausalBotorchWarning, stacklevel=3)

    def recommend(self, *, space: Space | None = None, shrink: bool | None = None) -> Recommendation:
        """The allowed setting that is expected to be nearest to the target, or best. It need not have been tried.

        It keeps any limits with a probability of 95% or more, if some setting does. Under 90%, there is a warning.

        Args:
            space: Another space than the problem's, for this call.
            shrink: Whether to use what is known of targets: that they often need few shifts, or are what one
                action of a pool gave. By default on with `prior="auto"`. Off, it is the paper's plain estimate.
        """
        target = self._resolved.target
        is_values = target.is_plain and not target.relative.any()
        shrink = self._prior == "auto" if shrink is None else validation.flag("shrink", shrink)
        case = Case(
            self.surrogate, target.values if is_values else target.spec, self._space(space), target.scale, "Campaign"
        )
        if shrink and case.is_pool and self._surrogate.screen is not None:
            case.use(self._surrogate.screen_estimate(case, self._seed))
        self._warn(block_warnings(self._observations))
        # With no data there is nothing to weigh the target against, and the labels decide.
        best = Recommendation(
            case, shrink=shrink and self.n_samples > 0, seed=self._seed, measured=self._surrogate.measured
        )
        if target.has_limits and best.probability_feasible < 0.9:
            message = (
                "No setting is likely to keep the limits: the recommendation's chance is "
                f"{best.probability_feasible:.0%}. Run more experiments, or loosen the limits."
            )
            self._warn([message])
        return best

    def predict(self, setting: Mapping[Any, float]) -> pd.DataFrame:
        """By variable, the "mean" under this setting, and the posterior "std" of that mean."""
        levers = self._resolved.levers
        mean, variance = self._surrogate.moments(levers.row(setting)[None])
        columns = {"mean": mean[0].numpy(), "std": variance[0].sqrt().numpy()}
        return pd.DataFrame(columns, index=index_of(levers.variables))

    def effects(self) -> pd.DataFrame:
        """What the levers do directly, by their labels and by the data, also where effects are not learned.

        There is a row for each labelled shift, and for each other effect that the data show. The columns are
        "lever", "variable", "nominal", "estimate", and the 95% interval "lower" to "upper", all per unit dose.
        "nominal" is NaN where a lever says only where it acts. These are the slopes of straight lines.
        """
        return self._diagnosis().effects()

    def check(self) -> ModelCheck:
        """Predict held-out samples, and warn of slips in the data and of what they contradict."""
        result = self._diagnosis().check(self._surrogate.advice, self._surrogate.misfits)
        tables = zip(self.observations, rows_to_check(self._observations), strict=True)
        slips = check_data([(setting, rows[:most]) for (setting, rows), most in tables], self._problem.target)
        result = replace(result, warnings=[*slips, *block_warnings(self._observations), *result.warnings])
        self._warn(result.warnings)
        return result

    def _diagnosis(self) -> Diagnosis:
        model, observations = self._surrogate.given, self._surrogate.observations
        if self._problem.mechanisms == "curved":
            model = self._fitting.fitted(observations, curved=False)
        return Diagnosis(model, list(observations), self._fitting.linear_model)

    def __repr__(self) -> str:
        problem = self._problem
        return (
            f"Campaign({len(problem.variables)} variables, {len(self._resolved.levers)} levers, "
            f"acquisition={self._acquisition!r}, {self.n_samples} samples)"
        )
