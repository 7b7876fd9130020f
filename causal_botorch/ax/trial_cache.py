"""An experiment's trials as a `Plan`, kept up to date without reading a trial twice."""

import math
import operator
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate, compress
from typing import Any, NamedTuple

import numpy as np
import torch
from ax.core.arm import Arm
from ax.core.base_trial import BaseTrial
from ax.core.batch_trial import BatchTrial
from ax.core.data import DataRow
from ax.core.experiment import Experiment
from ax.core.trial_status import TrialStatus
from torch import Tensor

from .. import validation
from ..campaign.plan import Plan
from ..definition.observations import Observation
from ..diagnostics.gaps import gap_message
from ..errors import CausalBotorchWarning, InputError
from . import results, stored
from .goals import FINISHED, OPEN, progression
from .parameters import ParameterMap
from .progress import end_of
from .spec import StrategySpec
from .translation import Translation

GENERATOR_KEY = "Causal"


class TrialState(NamedTuple):
    """All of a trial that can change: its status, its arms, its stored samples and its metrics' values."""

    status: TrialStatus
    n_arms: int
    is_block: bool
    samples: Any
    rows: list[DataRow]


@dataclass
class Record:
    """What one trial says, in the state in which it was read.

    Attributes:
        settings: By arm, the `d` values that it stands for.
        observed: By arm, its last reading. If the trial ended early, that has another setting than the arm.
        earlier: By arm, its readings on the way there.
        has_formulas: Whether the metrics that formulas give have been worked out for this state.
    """

    state: TrialState
    settings: dict[str, Tensor] = field(default_factory=dict)
    earlier: dict[str, list[Observation]] = field(default_factory=dict)
    has_formulas: bool = False
    observed: dict[str, Observation] = field(default_factory=dict)
    unobserved: list[Tensor] = field(default_factory=list)
    abandoned: list[Tensor] = field(default_factory=list)
    stopped: list[Tensor] = field(default_factory=list)
    failed: list[Tensor] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unused_errors: list[np.ndarray] = field(default_factory=list)

    def readings(self) -> list[Observation]:
        return [seen for arm, last in self.observed.items() for seen in (*self.earlier.get(arm, ()), last)]


class TrialCache:
    """The observations in an experiment. All of it can be worked out again from the experiment alone.

    Attributes:
        empty: The plan with no data, for the part of the space that the experiment allows.
        space_error: Why that part cannot be worked out, if it cannot. The plan then has the whole space.
        records: What each trial says, by its index.
        notes: What the user is to be told of the trials as a whole, by its subject.
        restated: The target for which distances were last worked out, and the records of that time.
    """

    def __init__(self, spec: StrategySpec, translation: Translation, experiment: Experiment) -> None:
        self.spec = spec
        self.translation = translation
        self.experiment = experiment
        self.parameter_map = ParameterMap(translation, experiment.search_space)
        problem = translation.problem
        # Results must still be taken while the space cannot be honoured. The next trial says what is wrong with it.
        self.space_error: InputError | None = None
        try:
            if (space := self.parameter_map.space()) is not problem.space:
                problem = replace(problem, space=space)
        except InputError as error:
            self.space_error = error
        self.empty = self._plan = spec.plan(problem)
        self.records: dict[int, Record] = {}
        self.notes: dict[str, list[str]] = {}
        self.restated: tuple[Any, dict[int, Record]] = None, {}
        self._told: set[str] = set()
        self._outside_pool: dict[Any, Tensor] = {}
        self._checkpoints = {0: self.empty}
        # What is merely logged may come and go without a word.
        self._is_expected = ~torch.tensor(translation.is_logged)
        config = experiment.optimization_config
        self._objectives = set() if config is None else set(config.objective.metric_names)
        self._is_optional = torch.tensor([name in translation.optional for name in translation.metric_names])

    @classmethod
    def of(cls, spec: StrategySpec, experiment: Experiment) -> "TrialCache":
        """The cache of this experiment, with its search space, its constraints and its trials as they are now."""
        translation = spec.translation(experiment)
        cache = spec.cache.get("trials")
        if cache is None or cache.experiment is not experiment:
            cache = cls(spec, translation, experiment)
        elif cache.translation is not translation or cache.parameter_map.search_space != experiment.search_space:
            told = cache._told
            cache = cls(spec, translation, experiment)
            cache._told = told
        spec.cache["trials"] = cache
        cache.update()
        return cache

    def signatures(self) -> dict[int, str]:
        """Of the measured variables' metrics, by position, and at `p` of the distance if the experiment records it."""
        translation, metrics = self.translation, self.experiment.metrics
        names = [*translation.metric_names, translation.distance_name]
        absent = [*translation.is_left_out, translation.distance_name not in metrics]
        return {
            i: metrics[name].signature if name in metrics else name for i, name in enumerate(names) if not absent[i]
        }

    def row(self, parameters: Mapping[str, Any]) -> Tensor:
        """The `d` doses of an arm, also of one that was attached from outside a pool."""
        row = self._outside_pool.get(parameters.get(self.parameter_map.action))  # type: ignore[arg-type]
        return self.parameter_map.row(parameters) if row is None else row

    def as_read(self, parameters: Mapping[str, Any], trial_index: int | None) -> Tensor:
        """The `d` values at which a trial's arm was last read. They are not its own if the trial ended early."""
        row = self.row(parameters)
        if (record := self.records.get(trial_index)) is None:  # type: ignore[arg-type]
            return row
        return next((seen.setting for arm, seen in record.observed.items() if record.settings[arm].equal(row)), row)

    def _read(self, trial: BaseTrial, state: TrialState) -> Record:
        record = Record(state)
        status = state.status
        translation = self.translation
        # A running trial's reading on the way is not what it will end at.
        rows = [row for row in state.rows if status is not TrialStatus.RUNNING or progression(row) == math.inf]
        samples = stored.read(translation.levers, trial)
        if not samples.keys() <= trial.arms_by_name.keys():
            raise InputError(f"The stored samples of trial {trial.index} belong to none of its arms.")
        for arm in trial.arms if status is TrialStatus.ABANDONED else trial.abandoned_arms:
            with suppress(InputError):
                record.abandoned.append(self.row(arm.parameters))
        uses_errors = self.empty.surrogate.weighs_by_errors
        for arm in live_arms(trial):
            kept, where = samples.get(arm.name), place(trial, arm.name)
            try:
                setting = self.row(arm.parameters) if kept is None or kept.setting is None else kept.setting
            except InputError as error:
                record.notes += [f"{where} is left out. {error}"] * (status in (*FINISHED, *OPEN))
                continue
            if self.parameter_map.action is not None:
                self._outside_pool[arm.parameters.get(self.parameter_map.action, "")] = setting
            record.settings[arm.name] = setting
            seen, notes, copies = None, list[str](), _copies(trial, arm)
            own = [row for row in rows if row.arm_name == arm.name]
            if status in FINISHED or status is TrialStatus.RUNNING:
                latest = results.as_of(own)
                raw = None if kept is None else kept.rows
                seen, notes = results.observation(translation, setting, raw, latest, copies, uses_errors)
            if seen is not None and kept is None:
                record.stopped += [setting] * (status is TrialStatus.EARLY_STOPPED)
                if not (readings := self._readings(status, own, seen, copies)):
                    record.unobserved.append(setting)
                    record.notes.append(f"{where} was stopped early, so its values are not final. {self._remedy()}")
                    continue
                *record.earlier[arm.name], seen = readings
            if seen is not None and (status in FINISHED or not self._missing(seen.rows).all(0).any()):
                block = None if kept is None else kept.block
                record.observed[arm.name] = replace(
                    seen, block=f"trial {trial.index}" if state.is_block and block is None else block
                )
                if kept is None and not uses_errors and seen.n_samples == translation.problem.n_samples:
                    record.unused_errors.append(results.standard_errors(translation, latest))
                record.notes += [f"{where}: {note}" for note in notes + self.gaps(seen.rows)]
                continue
            record.unobserved += [setting] * copies
            if status is TrialStatus.FAILED or status is TrialStatus.COMPLETED:
                record.failed.append(setting)
            if status in FINISHED:
                wanted = validation.listing(compress(translation.metric_names, self._is_expected))
                record.notes.append(f"{where} is finished, but has no samples and no finite value of {wanted}.")
        return record

    def _readings(self, status: TrialStatus, rows: list[DataRow], last: Observation, copies: int) -> list[Observation]:
        """An arm's readings, each at the setting that says how far it had come. There is none if no setting does."""
        translation, progress = self.translation, self.translation.progress
        end = end_of(status, rows, self._objectives)
        if progress is None or math.isnan(end):
            is_full = translation.is_from_graph and not math.isnan(end)
            return [last] if is_full or status is not TrialStatus.EARLY_STOPPED else []
        column = translation.levers.names.index(progress.name, "The progression")

        def at(step: float) -> Tensor:
            setting = last.setting.clone()
            if (value := progress.value(step)) < setting[column] and not math.isclose(value, setting[column]):
                setting[column] = value
            return setting

        readings = []
        objectives = self._objectives.intersection(row.metric_name for row in rows)
        steps = set(map(progression, rows))
        for step in (step for step in progress.checkpoints if step in steps and at(step)[column] < at(end)[column]):
            reported = results.as_of(rows, step)
            seen, _ = results.observation(translation, at(step), None, reported, copies, last.sem is not None)
            # A reading that lacks the objective would count as a failure.
            readings += [seen] if seen is not None and objectives <= reported.keys() else []
        return [*readings, replace(last, setting=at(end))]

    def _remedy(self) -> str:
        if self.translation.is_from_graph:
            return "They are left out. To have them learned from, attach them with their progression."
        return "They are left out, since a Problem has no input for the progression."

    def gaps(self, rows: Tensor) -> list[str]:
        """What to say about the missing values in `n x p` samples."""
        if not self._missing(rows).any():
            return []
        indexed = self.translation.indexed
        expected = validation.Names("variable", compress(indexed.levers.variables, self._is_expected))
        dag = indexed.dag if self._is_expected.all() else None
        gaps = indexed.gaps(rows)[:, self._is_expected]
        return [gap_message(expected, dag, gaps, are_predicted=self.empty.surrogate.starts_nonlinear)]

    def _missing(self, rows: Tensor) -> Tensor:
        """The `n x p` gaps in the variables that every result should have."""
        gaps = self.translation.indexed.gaps(rows) & self._is_expected
        is_absent = gaps.all(0)
        is_never_measured = is_absent & gaps.new_tensor(self.translation.is_left_out)
        # An optional metric may come as one value beside many samples.
        has_enough = ~is_absent & self._is_optional
        return gaps & ~is_never_measured & ~has_enough

    def update(self) -> None:
        """Read the trials that are new or have changed."""
        trials = self.experiment.trials
        rows: dict[int, list[DataRow]] = {index: [] for index in trials}
        for row in self.experiment.lookup_data()._data_rows:
            rows.setdefault(row.trial_index, []).append(row)
        blocks = _batches_with_status_quo(self.experiment)
        records = {}
        for index, trial in sorted(trials.items()):
            # A trial can gain arms until it runs, and a batch can lose some at any time.
            n_arms = len(live_arms(trial)) if trial.status in OPEN or isinstance(trial, BatchTrial) else 0
            ours = set(map(id, stored.worked_out(trial.run_metadata.get(stored.FORMULAS_KEY, ()), rows[index])))
            reported = [row for row in rows[index] if id(row) not in ours]
            state = TrialState(trial.status, n_arms, index in blocks, trial.run_metadata.get(stored.KEY), reported)
            known = self.records.get(index)
            records[index] = known if known is not None and known.state == state else self._read(trial, state)
        self.records = records

    def observations(self) -> list[Observation]:
        """All results, in the order of their trials."""
        return [seen for record in self.records.values() for seen in record.readings()]

    def tell(self, notes: Iterable[str]) -> None:
        """Warn of those of these notes that the user has not had yet."""
        for note in notes:
            if note not in self._told:
                warnings.warn(note, CausalBotorchWarning, stacklevel=4)
                self._told.add(note)

    def caveats(self) -> list[str]:
        """What was left out or overruled."""
        records = self.records.values()
        if not self.notes.get("n_samples") and (errors := [row for record in records for row in record.unused_errors]):
            self.notes["n_samples"] = results.count_note(self.translation, errors, self.observations())
        groups = [*(record.notes for record in records), self.translation.notes, *self.notes.values()]
        return [note for notes in groups for note in notes]

    def plan(self) -> Plan:
        """The plan of all results and failures so far: the same object, with its fitted model, until they change."""
        seen = self.observations()
        failed = [row for index, record in self.records.items() for row in (*self._given_up(index), *record.failed)]
        known = self._plan.dataset
        if not (_are_same(seen, known.observations) and _are_same(failed, known.failures)):
            self._plan = self._after(seen).extended(failures=failed)
        return self._plan

    def _given_up(self, index: int) -> list[Tensor]:
        """A trial's abandoned settings, but for those that were attached again as they were run, such as rounded."""
        if not (abandoned := self.records[index].abandoned):
            return []
        trials = self.experiment.trials
        attached = [
            setting
            for later, record in self.records.items()
            if later > index and not any(run._generator_key for run in trials[later].generator_runs)
            for arm, setting in record.settings.items()
            if arm in record.observed or record.state.status in OPEN
        ]
        return [row for row in abandoned if not self.parameter_map.is_near(row, attached)]

    def _after(self, seen: list[Observation]) -> Plan:
        """The plan after these results, from the latest checkpoint that they have in common with the earlier ones.

        Each arm is one update, in the trials' order, so rounding depends neither on when results came nor on a reload.
        A checkpoint stays wherever a result is still to come: before each open trial, and at the end.
        """
        records = self.records.values()
        counts = accumulate(len(record.readings()) for record in records)
        wanted = {0, len(seen), *compress(counts, (record.state.status in OPEN for record in records))}
        plans = {n: plan for n, plan in self._checkpoints.items() if _are_same(seen[:n], plan.dataset.observations)}
        plan = plans[max(plans)]
        for n in range(max(plans), len(seen)):
            plan = plan.extended([seen[n]])
            if n + 1 in wanted:
                plans[n + 1] = plan
        self._checkpoints = {n: kept for n, kept in plans.items() if n in wanted}
        return plan

    def abandoned(self) -> list[Tensor]:
        """The settings of the arms that were abandoned or stopped early, which Ax promises not to suggest again."""
        return [row for record in self.records.values() for row in (*record.abandoned, *record.stopped)]

    def pending(self) -> list[Tensor]:
        """The settings whose results are awaited.

        An abandoned trial, or a finished one with no result, counts until a later trial has one. So nothing
        near it is suggested at once, and yet it does not pass for ever as something that is about to be learned.
        """
        last = max((index for index, record in self.records.items() if record.observed), default=-1)
        return [
            row
            for index, record in self.records.items()
            for row in record.unobserved
            if record.state.status in (OPEN if index <= last else (*OPEN, *FINISHED, TrialStatus.ABANDONED))
        ]


def place(trial: BaseTrial, arm: str) -> str:
    """How a message names an arm."""
    return f"Trial {trial.index}" + (f", arm {arm!r}" if len(trial.arms) > 1 else "")


def live_arms(trial: BaseTrial) -> list[Arm]:
    """The trial's arms, without those that were abandoned."""
    return trial.active_arms if isinstance(trial, BatchTrial) else trial.arms


def _are_same(these: Sequence[Any], those: Sequence[Any]) -> bool:
    return len(these) == len(those) and all(map(operator.is_, these, those))


def _batches_with_status_quo(experiment: Experiment) -> set[int]:
    """The batch trials that share the status quo. It is run again in each because each has an offset of its own."""
    if experiment.status_quo is None:
        return set()
    batches = [trial for trial in experiment.trials.values() if isinstance(trial, BatchTrial)]
    indices = {trial.index for trial in batches if experiment.status_quo.name in trial.arms_by_name}
    return indices if len(indices) > 1 else set()


def _copies(trial: BaseTrial, arm: Arm) -> int:
    """How often we suggested this arm: Ax merges the repeats in a batch into a weight."""
    ours = (run for run in trial.generator_runs if run._generator_key == GENERATOR_KEY)
    weights = [
        w for run in ours for other, w in zip(run.arms, run.weights, strict=True) if other.signature == arm.signature
    ]
    return max(1, round(sum(weights)))
