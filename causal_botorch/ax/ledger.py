"""An experiment's trials as a `Plan`, kept up to date without reading a trial twice."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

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
from .goals import progression
from .method import Method
from .parameters import ParameterMap
from .recipe import Recipe

GENERATOR_KEY = "Causal"
FINISHED = (TrialStatus.COMPLETED, TrialStatus.EARLY_STOPPED)
OPEN = (TrialStatus.CANDIDATE, TrialStatus.STAGED, TrialStatus.RUNNING)


@dataclass
class Record:
    """What one trial says, and the state of the trial in which that was read."""

    stamp: tuple[Any, ...]
    observed: dict[str, Observation] = field(default_factory=dict)
    unobserved: list[Tensor] = field(default_factory=list)
    abandoned: list[Tensor] = field(default_factory=list)
    failed: list[Tensor] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    errors: list[np.ndarray] = field(default_factory=list)


class Ledger:
    """The observations in an experiment. All of it can be worked out again from the experiment alone."""

    def __init__(self, method: Method, experiment: Experiment) -> None:
        self.method, self.experiment = method, experiment
        self.parameter_map, self.metric_names = ParameterMap(method, experiment.search_space), method.metric_names
        space = None
        # Results must still be taken while the space cannot be honoured. The next trial says what is wrong with it.
        with suppress(InputError):
            space = self.parameter_map.space()
        self.empty = method.plan(space)
        # A linear model with a target of values weighs a result by its number of samples, as the paper does.
        is_linear = not (self.empty.surrogate.is_nonlinear or self.empty.surrogate.starts_nonlinear)
        self._uses_errors = method.indexed.dag is not None and not (is_linear and method.indexed.target.is_plain)
        self._is_optional = torch.tensor([name in method.optional for name in self.metric_names])
        # What is merely logged may come and go without a word.
        self._is_expected = ~torch.tensor(method.logged)
        self.records: dict[int, Record] = {}
        self.told: set[str] = set()
        self._count_notes: list[str] = []
        self.restated: tuple[Any, dict[int, Record], list[str]] = None, {}, []
        self._outside: dict[Any, Tensor] = {}
        self._data_rows: list[DataRow] = []
        self._reported: dict[int, list[DataRow]] = {}
        self._folded: list[Observation] = []
        self._checkpoints = {0: self.empty}
        self._with_failures: tuple[Plan, list[Record], Plan] | None = None

    @classmethod
    def of(cls, recipe: Recipe, experiment: Experiment) -> "Ledger":
        """The ledger of this experiment, with its search space and constraints as they are now."""
        known, method = recipe.cache.get("ledger"), recipe.current(experiment)
        if (
            known is None
            or known.experiment is not experiment
            or known.method is not method
            or known.parameter_map.search_space != experiment.search_space
            or known.metric_names != method.metric_names
        ):
            recipe.cache["ledger"] = cls(method, experiment)
            if known is not None and known.experiment is experiment:
                recipe.cache["ledger"].told = known.told
        return recipe.cache["ledger"]

    def row(self, parameters: Mapping[str, Any]) -> Tensor:
        """The `d` doses of an arm, also of one that was attached from outside a pool."""
        action = self.parameter_map.action
        row = None if action is None else self._outside.get(parameters.get(action))
        return self.parameter_map.row(parameters) if row is None else row

    def _read_metrics(self) -> None:
        rows, known = self.experiment.lookup_data()._data_rows, len(self._data_rows)
        # Ax appends new rows and keeps the old objects, so this compares addresses.
        if rows[:known] != self._data_rows:
            self._reported, known = {}, 0
        fresh: dict[int, list[DataRow]] = {}
        for row in rows[known:]:
            fresh.setdefault(row.trial_index, []).append(row)
        for index, new in fresh.items():
            self._reported[index] = [*self._reported.get(index, ()), *new]
        self._data_rows = list(rows)

    def _read(self, trial: BaseTrial, stamp: tuple[Any, ...]) -> Record:
        record, levers = Record(stamp), self.method.levers
        status, (_, is_block), entry, rows = stamp
        if status is TrialStatus.RUNNING:
            # A reading on the way is not what the trial will end at.
            rows = [row for row in rows if progression(row) == math.inf]
        samples = stored.read(levers, trial.index, entry)
        if None in samples and len(trial.arms) == 1:
            samples[trial.arms[0].name] = samples.pop(None)
        if not samples.keys() <= trial.arms_by_name.keys():
            raise InputError(f"The stored samples of trial {trial.index} belong to none of its arms.")
        for arm in trial.arms if status is TrialStatus.ABANDONED else trial.abandoned_arms:
            with suppress(InputError):
                record.abandoned.append(self.row(arm.parameters))
        record.failed += record.abandoned
        for arm in live_arms(trial):
            kept, where = samples.get(arm.name), place(trial, arm.name)
            try:
                setting = self.row(arm.parameters) if kept is None or kept.setting is None else kept.setting
            except InputError as error:
                record.notes += [f"{where} is left out. {error}"] * (status in (*FINISHED, *OPEN))
                continue
            if self.parameter_map.action is not None:
                self._outside[arm.parameters.get(self.parameter_map.action)] = setting
            seen, notes, copies = None, list[str](), _copies(trial, arm)
            if status in FINISHED or status is TrialStatus.RUNNING:
                latest = {row.metric_name: row for row in sorted(rows, key=progression) if row.arm_name == arm.name}
                raw = None if kept is None else kept.rows
                seen, notes = results.observation(self.method, setting, raw, latest, copies, self._uses_errors)
            if seen is not None and (status in FINISHED or not self._missing(seen.rows).all(0).any()):
                block = None if kept is None else kept.block
                record.observed[arm.name] = replace(
                    seen, block=f"trial {trial.index}" if is_block and block is None else block
                )
                if kept is None and not self._uses_errors and seen.n_samples == self.method.problem.n_samples:
                    errors = [latest[name].se if name in latest else None for name in self.method.metric_names]
                    record.errors.append(np.array(errors, dtype=np.float64))
                record.notes += [f"{where}: {note}" for note in notes + self.gaps(seen.rows)]
                continue
            record.unobserved += [setting] * copies
            if status is TrialStatus.FAILED or status is TrialStatus.COMPLETED:
                record.failed.append(setting)
            if status in FINISHED:
                wanted = validation.listing(compress(self.metric_names, self._is_expected))
                record.notes.append(f"{where} is finished, but has no samples and no finite value of {wanted}.")
        return record

    def gaps(self, rows: Tensor) -> list[str]:
        """What to say about the missing values in `n x p` samples."""
        if not self._missing(rows).any():
            return []
        indexed = self.method.indexed
        expected = validation.Names("variable", compress(indexed.levers.variables, self._is_expected))
        dag = indexed.dag if self._is_expected.all() else None
        gaps = indexed.gaps(rows)[:, self._is_expected]
        return [gap_message(expected, dag, gaps, are_predicted=self.empty.surrogate.starts_nonlinear)]

    def _missing(self, rows: Tensor) -> Tensor:
        """The `n x p` gaps in the variables that every result should have."""
        gaps = self.method.indexed.gaps(rows) & self._is_expected
        is_absent = gaps.all(0)
        is_never_measured = is_absent & gaps.new_tensor(self.method.left_out(self.experiment.metrics))
        # An optional metric may come as one value beside many samples.
        has_enough = ~is_absent & self._is_optional
        return gaps & ~is_never_measured & ~has_enough

    def update(self) -> None:
        """Read the trials that are new or have changed."""
        self._read_metrics()
        records = {}
        blocks = _batches_with_status_quo(self.experiment)
        for index, trial in sorted(self.experiment.trials.items()):
            # A trial can gain arms until it runs, and a batch can lose some at any time.
            arms = len(live_arms(trial)) if trial.status in OPEN or isinstance(trial, BatchTrial) else 0
            stamp = (
                trial.status,
                (arms, index in blocks),
                trial.run_metadata.get(stored.KEY),
                self._reported.get(index, ()),
            )
            known = self.records.get(index)
            records[index] = known if known is not None and known.stamp == stamp else self._read(trial, stamp)
        self.records = records
        if not self._count_notes and (errors := [row for record in records.values() for row in record.errors]):
            samples = [seen.rows for record in records.values() for seen in record.observed.values()]
            self._count_notes = results.count_note(self.method, errors, samples)

    def tell(self, notes: list[str] | None = None) -> None:
        """Warn, once, of what was left out or overruled."""
        if notes is None:
            notes = [note for record in self.records.values() for note in record.notes] + self._count_notes
            notes += [*self.method.notes, *self.restated[2]]
        for note in notes:
            if note not in self.told:
                warnings.warn(note, CausalBotorchWarning, stacklevel=4)
                self.told.add(note)

    def plan(self) -> Plan:
        """The plan of all results and failures so far: the same object, with its fitted model, until they change."""
        self.update()
        plan = self._of_results()
        failing = [record for record in self.records.values() if record.failed]
        known = self._with_failures
        if known is None or known[0] is not plan or list(map(id, known[1])) != list(map(id, failing)):
            known = plan, failing, plan.extended(failures=[row for record in failing for row in record.failed])
            self._with_failures = known
        return known[2]

    def _of_results(self) -> Plan:
        seen = [observation for record in self.records.values() for observation in record.observed.values()]
        pairs = enumerate(zip(seen, self._folded, strict=False))
        same = next((i for i, (new, old) in pairs if new is not old), min(len(seen), len(self._folded)))
        # One update an arm, in the trials' order: rounding then does not depend on when results came, or on a reload.
        # Checkpoints thin out with age, so that a late result costs about as many updates as it is trials late.
        states = {i: state for i, state in self._checkpoints.items() if i <= same}
        start = max(states)
        plan = states[start]
        for i in range(start, len(seen)):
            plan = plan.extended(seen[i : i + 1])
            if _is_kept(i + 1, len(seen)):
                states[i + 1] = plan
        self._folded, self._checkpoints = seen, {i: state for i, state in states.items() if _is_kept(i, len(seen))}
        return plan

    def abandoned(self) -> list[Tensor]:
        """The settings of the arms that were abandoned, which Ax promises not to suggest again."""
        return [row for record in self.records.values() for row in record.abandoned]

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
            if record.stamp[0] in OPEN or (index > last and record.stamp[0] in (TrialStatus.ABANDONED, *FINISHED))
        ]


def place(trial: BaseTrial, arm: str) -> str:
    """How a message names an arm."""
    return f"Trial {trial.index}" + (f", arm {arm!r}" if len(trial.arms) > 1 else "")


def live_arms(trial: BaseTrial) -> list[Arm]:
    """The trial's arms, without those that were abandoned."""
    return trial.active_arms if isinstance(trial, BatchTrial) else trial.arms


def _is_kept(count: int, total: int) -> bool:
    return count == 0 or total - count <= 2 * (count & -count)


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
