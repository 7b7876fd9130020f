"""From what a user says of runs to a plan that has them, with what they should be told about it."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from .. import validation
from ..definition.observations import Failure, Observation, Run, block_name, sample_rows, stacked, standard_errors
from ..diagnostics.gaps import gap_message
from ..diagnostics.ranges import range_doubts
from ..errors import InputError
from ..validation import Names, listing
from .plan import Plan
from .problem import IndexedProblem

# Counts of samples are added up as floats, which are exact only below 1e16.
_MOST_SAMPLES = 10**15


@dataclass
class Intake:
    """Gathers runs for a plan. Nothing is added to the plan until all of them have been read.

    Attributes:
        plan: The plan before these runs.
        runs: Those taken so far. A context that one of them lacks is NaN.
    """

    plan: Plan
    runs: list[Run] = field(default_factory=list)
    _absent: dict[Hashable, None] = field(default_factory=dict)
    _notes: dict[str, None] = field(default_factory=dict)

    def note(self, message: str) -> None:
        """Add a warning, unless it is there already."""
        self._notes[message] = None

    def left_out(self, setting: Any) -> list[Hashable]:
        """The levers and contexts that apply in a setting, and of which it has no value."""
        levers = self.plan.indexed.levers
        given = Names("lever", setting.keys())
        absent = [
            name
            for name, columns in levers.inputs.items()
            if given.find(name) is None and all(given.find(levers.names[j]) is None for j in columns)
        ]
        idle = levers.idle_inputs(levers.row(setting)) if absent and levers.conditions else []
        return [name for name in absent if name not in idle]

    def row(self, setting: Any, *, needs_contexts: bool = True, needs_inputs: bool = True) -> Tensor:
        """The `d` values of a setting. Those of a context that it lacks are NaN.

        Args:
            setting: `{lever: dose}`, where absent means 0.
            needs_contexts: Whether to warn of a context that it lacks.
            needs_inputs: Whether to warn of an input that it lacks, and that cannot be 0.
        """
        levers = self.plan.indexed.levers
        row = levers.row(setting)
        idle = levers.idle_inputs(row)
        if unused := [name for name, value in setting.items() if name in idle and pd.notna(value)]:
            self.note(f"The value of {listing(unused)} is not used in a setting where it does not apply.")
        for name in self.left_out(setting):
            columns = levers.inputs[name]
            if name in levers.contexts:
                row[columns] = math.nan
                is_notable = needs_contexts
            else:
                is_notable = needs_inputs and levers.is_input(name) and self._excludes_zero(name)
            if is_notable:
                self._absent[name] = None
        return row

    def _excludes_zero(self, name: Hashable) -> bool:
        levers = self.plan.indexed.levers
        bounds = self.plan.indexed.bounds[:, levers.inputs[name]]
        return name in levers.required_choices or bool((bounds.prod(0) > 0).any())

    def add(self, row: Tensor, samples: Any, n_samples: Any = 1, block: Any = None, sem: Any = None) -> None:
        """Take one experiment at a `row` of `d` values, with the other arguments of `Campaign.observe`."""
        indexed = self.plan.indexed
        rows = sample_rows(indexed.levers.variables, samples, indexed.exact_names)
        errors = standard_errors(indexed.levers.variables, sem)
        if errors is not None and (reason := self._why_errors_are_unused(len(rows))):
            self.note(f"sem is not used: {reason}.")
            errors = None
        count = validation.whole("n_samples", n_samples)
        self.add_run(Observation(row, rows, count, block_name(block), errors))

    def add_failure(self, row: Tensor, block: Any = None) -> None:
        """Take one experiment at a `row` of `d` values that gave no result."""
        self.add_run(Failure(row, block_name(block)))

    def add_run(self, run: Run) -> None:
        """Take a run that is by position already, if it can have been made."""
        if isinstance(run, Observation) and run.n_samples > _MOST_SAMPLES:
            raise InputError(f"n_samples must be at most {_MOST_SAMPLES:.0e}, got {run.n_samples:.3g}.")
        levers = self.plan.indexed.levers
        if levers.has_clamps:
            levers.check("a run", run.setting.nan_to_num()[None])
        for name, choice in levers.choices.items():
            choice.require_one(run.setting[list(choice.levers)].tolist(), may_blend=name in levers.contexts)
        self.runs.append(run)

    def _why_errors_are_unused(self, rows: int) -> str | None:
        if rows > 1:
            return f"the scatter of the {rows} samples themselves shows their error"
        if self.plan.indexed.dag is None:
            return "a model of an unknown graph weighs a row by n_samples alone"
        return "the belief of a screen weighs a row by n_samples alone" if self.plan.is_screen else None

    def extended_plan(self) -> Plan:
        """The plan after these runs. A context that one of them lacks is taken as its mean over all the others."""
        runs = self.runs
        if self.plan.indexed.levers.contexts and runs:
            usual = torch.stack([run.setting for run in (*self.plan.observations, *runs)]).nanmean(0)
            usual = usual.where(~usual.isnan(), self.plan.indexed.domain.bounds.mean(0))
            runs = [replace(run, setting=usual.where(run.setting.isnan(), run.setting)) for run in runs]
        return self.plan.extended(runs)

    def warnings(self) -> list[str]:
        """One warning of each kind about all that was taken."""
        indexed = self.plan.indexed
        result = list(self._notes)
        if contexts := [name for name in self._absent if name in indexed.levers.contexts]:
            result.append(f"A setting has no value of the context {listing(contexts)}, which is taken as its mean.")
        if inputs := [name for name in self._absent if name not in contexts]:
            result.append(f"A setting has no value of {listing(inputs)}. It is taken as 0, which is outside the space.")
        result += doubts(indexed, self.runs)
        gaps = [indexed.gaps(run.rows) for run in self.runs if isinstance(run, Observation)]
        if any(some.any() for some in gaps):
            are_predicted = self.plan.surrogate.starts_nonlinear
            result.append(
                gap_message(indexed.levers.variables, indexed.dag, torch.cat(gaps), are_predicted=are_predicted)
            )
        return result


def doubts(problem: IndexedProblem, runs: Sequence[Run]) -> list[str]:
    """Warn of runs that do not suit a problem: they are far outside its space, or leave a formula undefined."""
    if not runs:
        return []
    X = torch.stack([run.setting for run in runs]).nan_to_num()
    result = range_doubts(problem.levers, problem.bounds, X, problem.domain.log, problem.fidelity.spec)
    if problem.formulas.can_be_undefined and (observations := [run for run in runs if isinstance(run, Observation)]):
        result += problem.formulas.at_runs(*stacked(observations)[:2])
    return result


def without_options(plan: Plan) -> list[str]:
    """Warn of the choices of which some run takes no option, although it should."""
    levers = plan.indexed.levers
    lacking: dict[Hashable, None] = {}
    for run in plan.dataset.runs if levers.required_choices else ():
        accounted = {*levers.setting(run.setting), *levers.idle_inputs(run.setting)}
        lacking |= {name: None for name in levers.required_choices if name not in accounted}
    return [f"A run has no option of {listing(lacking)}. Correct it in the campaign's table()."] if lacking else []
