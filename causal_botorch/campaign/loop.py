"""A method and the observations so far: the loop at the level of names."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from .. import validation
from ..acquisition import table
from ..decision.recommendation import Recommendation
from ..definition.dataset import Dataset
from ..definition.levers import Setting
from ..definition.observations import Observation, block_name, index_of, sample_rows, standard_errors
from ..diagnostics.data_check import check_data
from ..diagnostics.gaps import gap_message
from ..diagnostics.mechanism_check import MechanismCheck
from ..diagnostics.model_check import Diagnosis, ModelCheck, rows_to_check
from ..errors import CausalBotorchWarning, InputError
from ..models.base import CausalModel
from ..models.linear.prior import Prior
from ..seeding import chosen_seed
from ..spaces.base import Space, domain_of
from ..spaces.pool import Pool
from .plan import Plan
from .problem import Problem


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
        dataset: The `dataset` of another campaign with the same levers and variables, to start from.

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
        *,
        dataset: Dataset | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a Problem, got {type(problem).__name__}.")
        self._plan = Plan.of(problem, acquisition, prior, chosen_seed(seed))
        if dataset is not None:
            self._plan.dataset.require_like(dataset)
            self._plan = self._plan.extended(dataset.observations, dataset.failures)

    @property
    def problem(self) -> Problem:
        return self._plan.problem

    @property
    def acquisition(self) -> str | table.Factory:
        return self._plan.acquisition

    @property
    def prior(self) -> str | Prior:
        return self._plan.fitting.prior

    @property
    def seed(self) -> int:
        return self._plan.seed

    @property
    def dataset(self) -> Dataset:
        """All results and failures so far, as one immutable object that another `Campaign` can start from."""
        return self._plan.dataset

    @property
    def model(self) -> CausalModel:
        """The linear BoTorch model of all observations, or the network if the problem names a nonlinear mechanism."""
        return self._plan.model if self._plan.resolved.asks_for_network else self._plan.surrogate.linear

    @property
    def surrogate(self) -> CausalModel:
        """The BoTorch model of the mechanisms that are in use now.

        It suggests, recommends and predicts, except in a pool with learned effects and a target of values. There, a
        belief that learns from all actions together does that, and `predict` differs from this model's posterior.
        """
        return self._plan.model

    @property
    def mechanisms(self) -> str:
        """Whether those in use now are all "linear", or else "curved". `check` names each variable's own."""
        return "curved" if self._plan.surrogate.is_nonlinear else "linear"

    @property
    def mechanisms_reason(self) -> str:
        """Why they are in use, and which variables are modelled on another scale than their own."""
        return " ".join([self._plan.surrogate.reason, *self._mechanism_check().scale_notes()])

    @property
    def n_samples(self) -> int:
        """How many samples have been observed."""
        return self.dataset.n_samples

    @property
    def observations(self) -> list[tuple[Setting, pd.DataFrame]]:
        """Each setting that was observed, in order, with its rows."""
        levers = self._plan.resolved.levers
        columns = index_of(levers.variables).rename(None)
        return [
            (levers.setting(seen.setting, sparse=True), pd.DataFrame(seen.rows.numpy(), columns=columns, copy=True))
            for seen in self.dataset.observations
        ]

    def observe(
        self, setting: Mapping[Any, float], samples: Any, *, n_samples: int = 1, block: Hashable = None, sem: Any = None
    ) -> None:
        """Add the samples of one experiment. A setting outside the space is still data.

        Args:
            setting: `{lever: dose}`, where absent means 0. `{}` is the control.
            samples: A DataFrame with a row per sample. Columns are matched by name, and others are ignored.
                NaN is a missing value: the row still teaches what it can. A formula's variable needs no column.
            n_samples: How many samples each row is the mean of.
            block: The plate, day or other block of samples that share an offset. With several, each one's offset is
                learned, and predictions are for the average block.
            sem: `{variable: standard error}` for a single row, where it is known. Each is the whole error of the value
                that is given, and 0 means exact. With several rows, their own scatter is used instead.
        """
        resolved = self._plan.resolved
        variables = resolved.levers.variables
        row = resolved.levers.row(setting)
        rows = sample_rows(variables, samples, resolved.exact_names)
        errors = standard_errors(variables, sem)
        notes = []
        if errors is not None and (reason := self._why_errors_are_unused(len(rows))):
            notes.append(f"sem is not used: {reason}.")
            errors = None
        seen = Observation(row, rows, validation.whole("n_samples", n_samples), block_name(block), errors)
        plan = self._plan.extended([seen])
        if (gaps := resolved.gaps(rows)).any():
            notes.append(gap_message(variables, resolved.dag, gaps, are_predicted=plan.surrogate.starts_nonlinear))
        self._warn(notes)
        self._plan = plan

    def _why_errors_are_unused(self, rows: int) -> str | None:
        if rows > 1:
            return f"the scatter of the {rows} samples themselves shows their error"
        if self._plan.resolved.dag is None:
            return "a model of an unknown graph weighs a row by n_samples alone"
        return "the belief of a screen weighs a row by n_samples alone" if self._plan.is_screen else None

    def observe_failure(self, setting: Mapping[Any, float]) -> None:
        """Record that an experiment gave no result.

        One failure may be bad luck. Where several gather, later experiments and the recommendation keep away.

        Args:
            setting: `{lever: dose}`, as in `observe`.
        """
        self._plan = self._plan.extended(failures=[self._plan.resolved.levers.row(setting)])

    def _space(self, space: Space | None) -> Space:
        if space is None:
            return self.problem.space
        domain_of(space, self._plan.resolved.levers)
        return space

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
        levers = self._plan.resolved.levers
        space = self._space(space)
        q = validation.whole("q", q)
        waiting = levers.rows(pending, "pending")
        distinct = validation.flag("distinct", distinct)
        self._warn(self._plan.warnings())
        rows = self._plan.suggest(q, waiting, space, distinct=distinct)
        return [levers.setting(row, sparse=isinstance(space, Pool)) for row in rows]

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
        shrink = None if shrink is None else validation.flag("shrink", shrink)
        best, notes = self._plan.recommend(self._space(space), shrink)
        self._warn(notes)
        return best

    def predict(self, setting: Mapping[Any, float]) -> pd.DataFrame:
        """By variable, the "mean" under this setting, and the posterior "std" of that mean."""
        levers = self._plan.resolved.levers
        mean, variance = self._plan.moments(levers.row(setting)[None])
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
        """Predict held-out data, and warn of slips, of rows that are set aside, and of what the data contradict."""
        surrogate = self._plan.surrogate
        mechanisms = self._mechanism_check()
        result = self._diagnosis().check(surrogate.advice, surrogate.misfits, mechanisms)
        tables = zip(self.observations, rows_to_check(self.dataset.observations), strict=True)
        some_rows = [(setting, rows[:most]) for (setting, rows), most in tables]
        slips = check_data(some_rows, self.problem.target, judged=mechanisms.judges_outliers)
        result = replace(result, warnings=[*slips, *self._plan.warnings(), *result.warnings])
        self._warn(result.warnings)
        return result

    def _mechanism_check(self) -> MechanismCheck:
        surrogate = self._plan.surrogate
        network = surrogate.model.beliefs[0][1] if surrogate.is_nonlinear else None
        return MechanismCheck(network, surrogate.expected_to_bend())

    def _diagnosis(self) -> Diagnosis:
        surrogate = self._plan.surrogate
        return Diagnosis(surrogate.linear, list(surrogate.without_offsets), self._plan.fitting.linear_on)

    def __repr__(self) -> str:
        return (
            f"Campaign({len(self.dataset.variables)} variables, {len(self.dataset.levers)} levers, "
            f"acquisition={self.acquisition!r}, {self.n_samples} samples)"
        )
