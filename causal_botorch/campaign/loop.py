"""A method and the observations so far: the loop at the level of names."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from .. import validation
from ..acquisition import table
from ..atomic import PathLike
from ..decision.recommendation import Recommendation
from ..definition.dataset import Dataset
from ..definition.levers import Setting
from ..definition.observations import index_of
from ..diagnostics.mechanism_check import scale_notes
from ..diagnostics.model_check import ModelCheck
from ..errors import CausalBotorchWarning, InputError
from ..models.base import CausalModel
from ..models.linear.prior import Prior
from ..seeding import chosen_seed
from ..spaces.base import Space, domain_of
from . import checking, files
from .baseline import default_baseline
from .columns import Titles
from .contexts import ContextValues
from .explaining import Asked, explanation, path_warnings
from .export import table_of
from .gains import expected_gain
from .intake import Intake, doubts, without_options
from .plan import Plan
from .problem import Problem
from .tables import add_table, settings_in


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
        dataset: The `dataset` of another campaign with the same levers, options and variables, to start from. For any
            other problem, pass its `table()` to `observe_table`.

    Raises:
        InputError: If the acquisition or the prior cannot serve the problem, or the dataset is of another system.

    Example:
        A drug lowers mek, which drives erk. The campaign learns how strongly, and finds the dose that brings erk to -2.

        >>> graph = nx.DiGraph([("mek", "erk", {"weight": 2.0})])
        >>> levers = {"drug": {"mek": -1.0}}
        >>> lab = cb.LinearGaussianSystem(graph, noise_variance=0.01, levers=levers, seed=0)
        >>> campaign = cb.Campaign(cb.Problem(graph, {"erk": -2.0}, levers, cb.Box(0, 3), n_samples=50), seed=0)
        >>> campaign.observe({}, lab.sample({}, 50))
        >>> for setting in campaign.suggest(q=2):
        ...     campaign.observe(setting, lab.sample(setting, 50))
        >>> round(campaign.recommend().setting["drug"], 1)
        1.0
        >>> campaign.explain().round(1)[["variable", "lever", "through", "contribution"]]
          variable lever     through  contribution
        0      erk  drug  (mek, erk)          -2.0
        >>> campaign.expected_gain(q=2) < 0.05
        True
    """

    # By file, what this campaign last read from it or wrote to it.
    _files: Mapping[Path, files.Seen] = MappingProxyType({})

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
            intake = Intake(self._plan)
            for run in dataset.runs:
                intake.add_run(run)
            self._plan = self._plan.extended(intake.runs)
            self._warn(doubts(self._plan.indexed, dataset.runs))

    @property
    def problem(self) -> Problem:
        """What is known and wanted."""
        return self._plan.problem

    @property
    def acquisition(self) -> str | table.Factory:
        """The name or the factory of the acquisition function."""
        return self._plan.acquisition

    @property
    def prior(self) -> str | Prior:
        """The prior of the linear mechanisms."""
        return self._plan.factory.prior

    @property
    def seed(self) -> int:
        """The seed that was given, or else drawn."""
        return self._plan.seed

    @property
    def dataset(self) -> Dataset:
        """All results and failures so far, as one immutable object that another `Campaign` can start from."""
        return self._plan.dataset

    @property
    def model(self) -> CausalModel:
        """The linear BoTorch model of all observations, or the network if the problem names a nonlinear mechanism.

        It warns if other mechanisms are in use. `surrogate` is always the model of those.
        """
        if self._plan.indexed.asks_for_network:
            return self._plan.model
        if self.mechanisms != "linear":
            self._warn(["campaign.model is the linear model, but curves are in use. Use campaign.surrogate for those."])
        return self._plan.surrogate.linear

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
        return self._plan.surrogate.family

    @property
    def mechanisms_reason(self) -> str:
        """Why they are in use, and which variables are modelled on another scale than their own."""
        return " ".join([self._plan.surrogate.reason, *scale_notes(self._plan.model.beliefs[0][1])])

    @property
    def n_samples(self) -> int:
        """How many samples have been observed."""
        return self.dataset.n_samples

    @property
    def observations(self) -> list[tuple[Setting, pd.DataFrame]]:
        """Each setting that was observed, in order, with its rows."""
        levers = self._plan.indexed.levers
        columns = index_of(levers.variables).rename(None)
        return [
            (levers.setting(seen.setting, sparse=True), pd.DataFrame(seen.rows.numpy(), columns=columns, copy=True))
            for seen in self.dataset.observations
        ]

    def observe(
        self, setting: Mapping[Any, float], samples: Any, *, n_samples: int = 1, block: Hashable = None, sem: Any = None
    ) -> None:
        """Add the samples of one experiment. A setting outside the space is still data, with a warning if it is far.

        Args:
            setting: `{lever: dose}`, where absent means 0. `{}` is the control. A choice has its option as its value,
                and the contexts belong here too.
            samples: A DataFrame with a row per sample. Columns are matched by name, and others are ignored.
                NaN is a missing value: the row still teaches what it can. A formula's variable needs no column.
            n_samples: How many samples each row is the mean of.
            block: The plate, day or other block of samples that share an offset. With several, each one's offset is
                learned, and predictions are for the average block. A date is kept as its text, such as "2026-01-05".
            sem: `{variable: standard error}` for a single row, where it is known. Each is the whole error of the value
                that is given, and 0 means exact. With several rows, their own scatter is used instead.

        Raises:
            InputError: If the setting names something that is no lever, or the samples lack a variable or hold
                something that is no number. Nothing is then added.
        """
        intake = Intake(self._plan)
        intake.add(intake.row(setting), samples, n_samples, block, sem)
        self._take(intake)

    def observe_table(self, runs: Any) -> None:
        """Add a table of runs, with one warning of each kind for all. A bad row is named, and nothing is then added.

        Args:
            runs: A DataFrame with a row for each run, and a column for each lever, context and variable. An empty
                result is a missing value. It may also have the columns `block`; `failed`, with yes or True for a run
                that gave no result; `<variable>_sem`, with standard errors; and `n_samples` and `sample_of`, as `table`
                writes them. Others are ignored. Text is read as labs write it: `PENDING` marks a planned run, `63%` is
                63, and `>90` is taken as 90. Those give a warning, and so does an input that has no value.

        Raises:
            InputError: If a variable has no column, or a row cannot be read.

        Example:
            >>> campaign = cb.Campaign(cb.Problem(nx.DiGraph([("heat", "y")]), {"y": 5.0}, ["heat"], cb.Box(60, 90)))
            >>> campaign.observe_table(pd.DataFrame({"heat": [60, 75, 90], "y": [3.1, 4.4, 6.2]}))
            >>> campaign.n_samples
            3
        """
        intake = Intake(self._plan)
        add_table(intake, runs)
        self._take(intake)

    def table(self) -> pd.DataFrame:
        """All that was observed, as `observe_table` takes it. Edit it to correct or drop runs, or to change the space.

        Returns:
            A row for each sample and each failure, in the order observed, and a column for each lever, context and
            variable. An input that does not apply is empty, and so is a formula's variable unless it was measured. A
            lever that is named like a variable has the column "<name> (lever)". The columns `<variable>_sem`, `block`,
            `failed` and `n_samples` are there if some run needs them. So is `sample_of`, which gives the samples of one
            experiment its position in `observations`.

        Example:
            >>> problem = cb.Problem(nx.DiGraph([("heat", "y")]), {"y": 5.0}, ["heat"], cb.Box(60, 90))
            >>> campaign = cb.Campaign(problem, seed=0)
            >>> campaign.observe({"heat": 60}, {"y": 31.0})
            >>> campaign.observe_failure({"heat": 90})
            >>> runs = campaign.table()
            >>> runs
               heat     y  failed
            0  60.0  31.0   False
            1  90.0   NaN    True
            >>> runs.loc[0, "y"] = 3.1
            >>> corrected = cb.Campaign(problem, seed=0)
            >>> corrected.observe_table(runs)
        """
        return table_of(self._plan.indexed, self.dataset.runs)

    def _take(self, intake: Intake) -> None:
        plan = intake.extended_plan()
        self._warn(intake.warnings(), depth=4)
        self._plan = plan

    def observe_failure(self, setting: Mapping[Any, float]) -> None:
        """Record that an experiment gave no result.

        One failure may be bad luck. Where several gather, later experiments and the recommendation keep away.

        Args:
            setting: `{lever: dose}`, as in `observe`.

        Raises:
            InputError: If the setting names something that is no lever.
        """
        intake = Intake(self._plan)
        intake.add_failure(intake.row(setting))
        self._take(intake)

    def _space(self, space: Space | None) -> Space:
        if space is None:
            return self.problem.space
        domain_of(space, self._plan.indexed.levers)
        return space

    def suggest(
        self,
        q: int = 1,
        pending: Iterable[Mapping[Any, float]] = (),
        *,
        space: Space | None = None,
        distinct: bool = False,
        context: Mapping[Any, Any] | None = None,
    ) -> list[Setting]:
        """The `q` settings to run next, chosen one after another. The campaign is unchanged.

        Args:
            q: How many.
            pending: Settings that are running, but not yet observed.
            space: Another space than the problem's, for this call.
            distinct: Whether they must differ from each other and from the pending ones.
            context: Today's values of the problem's contexts, which the settings then have too. One that is left out is
                taken as its mean so far.

        Returns:
            A `{lever: dose}` dict for each. An action of a pool lists only the levers that it applies, and a lever that
            would hold a variable is absent where it is left alone.

        Raises:
            InputError: If an argument names something that the problem lacks, or the space has too few distinct
                settings.
        """
        levers = self._plan.indexed.levers
        space = self._space(space)
        q = validation.whole("q", q)
        contexts = self._plan.contexts(context)
        waiting = levers.rows(pending, "pending")
        if levers.contexts:
            # A run that is under way in another context still says much about this one.
            waiting = [contexts.filled(row) for row in waiting]
        distinct = validation.flag("distinct", distinct)
        self._warn(self._plan.warnings())
        rows = self._plan.suggest(q, waiting, space, distinct=distinct, context=context)
        return [self._setting(row, space, contexts) for row in rows]

    def _setting(self, row: Tensor, space: Space, contexts: ContextValues) -> Setting:
        levers = self._plan.indexed.levers
        setting = domain_of(space, levers).named(levers, row)
        return {name: value for name, value in setting.items() if name not in contexts.unknown}

    def _warn(self, messages: list[str], depth: int = 3) -> None:
        for message in messages:
            warnings.warn(message, CausalBotorchWarning, stacklevel=depth)

    def recommend(
        self, *, space: Space | None = None, shrink: bool | None = None, context: Mapping[Any, Any] | None = None
    ) -> Recommendation:
        """The allowed setting that is expected to be nearest to the target, or best. It need not have been tried.

        It keeps any limits with a probability of 95% or more, if some setting does. Under 90%, there is a warning.

        Args:
            space: Another space than the problem's, for this call.
            shrink: Whether to use what is known of targets: that they often need few shifts, or are what one
                action of a pool gave. By default on with `prior="auto"`. Off, it is the paper's plain estimate.
            context: The values of the problem's contexts. Over one that is left out, the result is the best on average.

        Returns:
            The setting, with what is predicted of it and how sure that is.

        Raises:
            InputError: If the space does not suit the levers, or the context names something that is no context.
        """
        shrink = None if shrink is None else validation.flag("shrink", shrink)
        best, notes = self._plan.recommend(self._space(space), shrink, context)
        self._warn(notes)
        return best

    def _asked(self, settings: Iterable[Mapping[Any, Any]] | pd.DataFrame) -> list[Asked]:
        """The `d` values of each setting, with the contexts that it gives. Warns of an input that one lacks."""
        intake = Intake(self._plan)
        result = []
        for setting, row in settings_in(intake, settings):
            result.append(Asked(row, self._plan.contexts(self._contexts_in(setting))))
        self._warn(intake.warnings(), depth=4)
        return result

    def _contexts_in(self, setting: Mapping[Any, Any]) -> Setting:
        return {name: setting[name] for name in self._plan.indexed.levers.contexts if name in setting}

    def predict(self, setting: Mapping[Any, float]) -> pd.DataFrame:
        """By variable, the "mean" under this setting, and the posterior "std" of that mean.

        Over a context that the setting leaves out, the mean is the average of those seen so far. A fidelity that it
        leaves out is the full one.

        Args:
            setting: `{lever: dose}`, as in `observe`. It need not be in the space.

        Returns:
            A row for each variable, with the columns "mean" and "std".

        Raises:
            InputError: If the setting names something that is no lever or context.
        """
        ((row, contexts),) = self._asked([setting])
        found = self._plan.assess(row[None], contexts)
        columns = {"mean": found.mean[0].numpy(), "std": found.variance[0].sqrt().numpy()}
        return pd.DataFrame(columns, index=index_of(self._plan.indexed.levers.variables))

    def assess(self, settings: Iterable[Mapping[Any, Any]] | pd.DataFrame) -> pd.DataFrame:
        """For each setting, the predicted mean of each variable, "probability_feasible" and "probability_of_success".

        Args:
            settings: A list of settings, as `predict` takes them, or a DataFrame with a column for each lever.

        Returns:
            A row for each setting, with a DataFrame's own index. The last two columns are the chances that the means
            keep the limits, and that a run gives a result.

        Raises:
            InputError: If the settings are neither a list nor a DataFrame, or one names something that is no lever.
        """
        table = self._assessed(self._asked(settings))
        return table.set_axis(settings.index) if isinstance(settings, pd.DataFrame) else table

    def _assessed(self, asked: list[Asked]) -> pd.DataFrame:
        variables = self._plan.indexed.levers.variables
        columns = pd.Index([*variables, "probability_feasible", "probability_of_success"], tupleize_cols=False)
        # Settings are predicted together, unless they are averaged over different contexts.
        groups: dict[bytes | None, list[int]] = {}
        for place, (_, contexts) in enumerate(asked):
            groups.setdefault(contexts.key if contexts.is_average else None, []).append(place)
        table = torch.empty(len(asked), len(columns), dtype=torch.float64)
        for key, places in groups.items():
            X = torch.stack([asked[place].contexts.filled(asked[place].row) for place in places])
            found = self._plan.assess(X, None if key is None else asked[places[0]].contexts)
            table[places] = torch.column_stack([found.mean, found.probability_feasible, self._plan.failures.chance(X)])
        return pd.DataFrame(table.numpy(force=True), columns=columns)

    def frontier(self, *, space: Space | None = None, context: Mapping[Any, Any] | None = None) -> pd.DataFrame:
        """The settings that no other beats in every objective, among those that are likely to keep the limits.

        Args:
            space, context: As in `recommend`.

        Returns:
            Up to 50 rows, of which the recommendation is always one. Each has a setting's levers, and then the columns
            of `assess`. A lever that is named like a variable has the column "<name> (lever)".

        Raises:
            InputError: If fewer than two variables are maximized or minimized.
        """
        space = self._space(space)
        contexts = self._plan.contexts(context)
        rows = self._plan.frontier(space, contexts)
        self._warn(self._plan.warnings())
        levers = self._plan.indexed.levers
        names = [name for name in levers.inputs if name not in contexts.unknown]
        settings = [levers.setting(row) for row in rows]
        titles = Titles(levers).inputs
        columns = [titles[name] for name in names]
        table = pd.DataFrame(
            [[one.get(name) for name in names] for one in settings], columns=pd.Index(columns, tupleize_cols=False)
        )
        return pd.concat([table, self._assessed([Asked(row, contexts) for row in rows])], axis=1)

    def explain(
        self, setting: Mapping[Any, Any] | None = None, baseline: Mapping[Any, Any] | None = None
    ) -> pd.DataFrame:
        """Split the predicted change of each targeted variable among the levers and the graph's paths.

        For a linear model, a path contributes the lever's direct effect times the weights along it. For a nonlinear
        one, each mechanism's integrated gradients take the weights' place. A variable that either setting holds is cut
        off from its parents, and its change belongs to the lever that holds it.

        Args:
            setting: What to explain, as `predict` takes it. By default the recommendation, in the baseline's contexts.
            baseline: What to compare it with. By default the control, or else the middle of the space, in the
                setting's contexts.

        Returns:
            A row for each path, by variable and then by size. "variable" is the one that changes, and "lever" the
            lever or context that differs. "through" is a tuple of the path's variables, from the one on which the
            lever acts to `variable` itself. "contribution" is in the variable's units, with its 95% interval from
            "lower" to "upper". Up to 32 paths to a variable are listed, and the rest are pooled under `("other",)`.
            A variable's contributions add up to the difference of its two means in `predict`.

        Raises:
            InputError: If a setting is no dict, or names something that is no lever or context.

        Example:
            >>> graph = nx.DiGraph([("heat", "rate"), ("rate", "profit"), ("heat", "profit")])
            >>> known = {"rate": cb.Formula("heat ** 2"), "profit": cb.Formula("3 * rate - heat")}
            >>> problem = cb.Problem(graph, {"profit": cb.Maximize()}, ["heat"], cb.Box(1, 2), mechanisms=known)
            >>> cb.Campaign(problem).explain({"heat": 2}, baseline={"heat": 1})[["through", "contribution"]]
                      through  contribution
            0  (rate, profit)           9.0
            1       (profit,)          -1.0
        """
        plan = self._plan
        levers = plan.indexed.levers
        if baseline is not None:
            levers.row(baseline, "baseline")
        if setting is None:
            best, notes = plan.recommend(self.problem.space, context=self._contexts_in(baseline or {}))
            self._warn(notes)
            setting = best.setting
        [after] = self._asked([setting])
        if baseline is None:
            before = Asked(levers.row(default_baseline(plan).setting), after.contexts)
        else:
            [before] = self._asked([baseline])
        wanted = plan.indexed.target.involved.nonzero()[:, 0].tolist()
        self._warn(path_warnings(plan, wanted))
        return explanation(plan, after, before, wanted)

    def expected_gain(
        self,
        q: int = 6,
        *,
        settings: Iterable[Mapping[Any, Any]] | None = None,
        context: Mapping[Any, Any] | None = None,
    ) -> float:
        """By how much the next batch of experiments should improve the recommendation. The campaign is unchanged.

        The batch's results are simulated from the model, which is updated with each simulation. The gain is a mean over
        what may happen: a single batch often gains nothing, and now and then much more.

        Args:
            q: The number of experiments. They are those of `suggest(q)`.
            settings: The experiments themselves, in place of `q`. This saves the time of suggesting them again.
            context: The values of the problem's contexts. One that is left out is taken as its mean so far.

        Returns:
            How much better the true objective of the recommendation should be after the batch, or how much shorter its
            true distance to the target. With limits alone, it is the fall of the worst excess over a limit. It is
            never negative.

        Raises:
            InputError: If `q` is no positive whole number, or `settings` is empty or names something that is no lever.
        """
        plan = self._plan
        q = validation.whole("q", q)
        contexts = plan.contexts(context)
        if settings is None:
            batch = plan.suggest(q, [], self.problem.space, context=context)
        else:
            asked = self._asked(settings)
            usual = contexts.filled(plan.indexed.levers.row({}))
            batch = [usual.where(row.isnan(), row) for row, _ in asked]
        if not batch:
            raise InputError("settings is empty. Give at least one experiment, or leave it out.")
        self._warn(plan.warnings())
        return expected_gain(plan, batch, self.problem.space, contexts)

    def effects(self) -> pd.DataFrame:
        """What the levers do directly, by their nominal effects and by the data, also where effects are not learned.

        Returns:
            A row for each nominal shift, and for each other effect that the data show. The columns are "lever",
            "variable", "nominal", "estimate", and the 95% interval "lower" to "upper", all per unit dose. "nominal" is
            NaN where a lever says only where it acts. These are the slopes of straight lines.
        """
        return checking.diagnosis(self._plan).effects()

    def edges(self) -> pd.DataFrame:
        """How likely each edge is, given the graph that was drawn and the data.

        A Gaussian process learns its causes, unless the problem trusts its graph. Any other mechanism keeps those that
        were drawn. Only inputs are set at will, so a learned edge between variables says what predicts, and no more.

        Returns:
            A row for every drawn edge, and then for each other one that is more likely than not. The columns are
            "cause", "effect", "drawn" and "probability". An edge that is not put to the test has a probability of 1.
            Of an `UnknownGraph`, the required edges count as drawn.
        """
        return checking.edges(self._plan)

    def check(self) -> ModelCheck:
        """Predict held-out data, and warn of slips, of rows that are set aside, and of what the data contradict.

        Returns:
            The fit of each variable, the skill end to end, and the warnings. Each warning is also issued as a
            `CausalBotorchWarning`.

        Raises:
            InputError: If there are too few samples to hold any out.
        """
        result = checking.check(self._plan, self.observations)
        self._warn(result.warnings)
        return result

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the problem, the method, the seed and all data to one JSON file, whole or not at all.

        Args:
            path: The file. One that exists is replaced. If it is another campaign's, and has runs that this one lacks,
                a copy is kept with the further suffix `.bak`, and a warning says so.
            overwrite: Whether to replace the file whatever it holds, with no copy.

        Raises:
            InputError: If someone else has changed the file's runs since this campaign loaded or saved it, if it cannot
                be written, or if the campaign has a function that cannot be stored.
        """
        place = files.resolved(path)
        seen, notes = files.save(self._plan, path, self._files.get(place), validation.flag("overwrite", overwrite))
        self._files = {**self._files, place: seen}
        self._warn(notes)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a file that `save` wrote. The campaign goes on exactly as the saved one would have.

        Args:
            path: The file.

        Returns:
            The campaign.

        Raises:
            InputError: If the file cannot be read, is no saved campaign, or is of a newer format.
        """
        plan, seen = files.load(path)
        campaign: Self = campaign_of(plan, cls)
        campaign._files = {files.resolved(path): seen}
        campaign._warn([*without_options(plan), *doubts(plan.indexed, plan.dataset.runs)])
        return campaign

    def __repr__(self) -> str:
        return (
            f"Campaign({len(self.dataset.variables)} variables, {len(self.dataset.levers)} levers, "
            f"acquisition={self.acquisition!r}, {self.n_samples} samples)"
        )


def campaign_of(plan: Plan, kind: Any = Campaign) -> Any:
    """A campaign of this kind on a plan, with which it shares the models and results until it observes more."""
    campaign = kind.__new__(kind)
    campaign._plan = plan  # noqa: SLF001
    return campaign


def plan_of(campaign: Campaign) -> Plan:
    """The plan behind a campaign, with the models that it has fitted already."""
    return campaign._plan  # noqa: SLF001
