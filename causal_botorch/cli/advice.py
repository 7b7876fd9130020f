"""The work of `suggest` once the files are read: observe, and say what follows."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..campaign import Campaign
from ..campaign.intake import Intake
from ..campaign.loop import plan_of
from ..campaign.plan import Plan
from ..campaign.problem import IndexedProblem
from ..definition.criteria import AtLeast, AtMost, Between, Change, Criterion, Maximize, Minimize, parts_of
from ..definition.levers import Levers, Setting
from ..definition.observations import Observation, block_name, sample_rows
from ..io.notes import warn
from ..models.mechanisms.formula import Formula
from ..models.mechanisms.gp.mechanism import GP
from ..models.network.node import LIKELY
from ..report import listings, words
from ..report.findings import Assessed, Findings
from ..report.numbering import Numbering
from ..report.stopping import should_stop
from .display import Screen
from .study import Study

_MOST_ROWS = 10
# A spreadsheet shows a formula's value to within this share.
_ROUNDING = 0.01
_KEYS = {Maximize: "maximize", Minimize: "minimize", Change: "change", AtMost: "at_most", AtLeast: "at_least"}


def observed(empty: Campaign, study: Study, *, believe_all: bool) -> Campaign:
    """A campaign like an empty one after each setting's rows, with one warning about the gaps in all of them.

    With `believe_all`, no Gaussian process may set a value aside.
    """
    problem = empty.problem
    method = empty.acquisition, empty.prior, empty.seed
    indexed = IndexedProblem(problem)
    levers = indexed.levers
    observations = [_without_blanks_as_zeros(seen, indexed) for seen in _observations(study, levers)]
    failures = [_row(setting, levers) for setting in study.failures]
    dataset = empty.dataset.extended(observations, failures)
    if lacking := [setting for setting in study.settings_run if None in setting.values()]:
        dataset = Intake(Plan.of(problem, *method), list(dataset.runs)).extended_plan().dataset
        names = dict.fromkeys(name for setting in lacking for name, value in setting.items() if value is None)
        where = words.count(len(lacking), "setting")
        warn(f"{study.source.name}: the context {words.some(names)} is missing in {where}, and is taken as its mean.")
    if believe_all:
        chosen = Plan.of(problem, *method).extended(dataset.observations).surrogate.mechanisms
        if with_gp := [name for name, one in zip(problem.variables, chosen, strict=True) if isinstance(one, GP)]:
            given = problem.mechanisms if isinstance(problem.mechanisms, Mapping) else {}
            problem = replace(problem, mechanisms={**given, **dict.fromkeys(with_gp, GP(outliers=False))})
    campaign = Campaign(problem, *method, dataset=dataset)
    gaps = pd.DataFrame([rows.isna().sum() for _, rows in study.groups]).sum()
    gaps = gaps.drop(list(study.source.optional), errors="ignore")
    # Values that were left out as wild have had their own warning.
    gaps = gaps.clip(upper=study.as_read.samples.isna().sum()[gaps.index]) if gaps.any() else gaps
    if gaps.any():
        worst = gaps[gaps > 0].sort_values(ascending=False, kind="stable")
        warn(
            f"{study.source.name}: {words.count(int(worst.sum()), 'value')} missing "
            f"({words.some(f'{name}: {n:,}' for name, n in worst.items())}). "
            "A row still teaches about each variable that it has together with its direct causes."
        )
    return campaign


def _without_blanks_as_zeros(seen: Observation, indexed: IndexedProblem) -> Observation:
    """An observation without the values that a spreadsheet's formula got by taking an empty cell for 0."""
    if not indexed.exact_names or not seen.rows.isnan().any():
        return seen
    variables = indexed.levers.variables
    is_formula = torch.tensor([name in indexed.exact_names for name in variables])

    def worked_out(rows: torch.Tensor) -> torch.Tensor:
        return indexed.with_formulas(replace(seen, rows=rows.masked_fill(is_formula, torch.nan))).rows

    is_like_zeros = torch.isclose(seen.rows, worked_out(seen.rows.nan_to_num()), rtol=_ROUNDING)
    is_false = is_like_zeros & worked_out(seen.rows).isnan()
    for i in is_false.any(0).nonzero()[:, 0].tolist():
        warn(f"Some values of {variables[i]!r} are what its formula gives for an empty cell, and are not used.")
    return replace(seen, rows=seen.rows.masked_fill(is_false, torch.nan))


def _row(setting: Setting, levers: Levers) -> torch.Tensor:
    """The `d` values of a setting, with NaN for a context that the table leaves empty."""
    row = levers.row({name: value for name, value in setting.items() if value is not None})
    for name, columns in levers.contexts.items():
        if setting.get(name, 0.0) is None:
            row[columns] = torch.nan
    return row


def _observations(study: Study, levers: Levers) -> Iterator[Observation]:
    """Each run in the table's order, as `Campaign.observe_table` takes them, or else each setting's rows together."""
    if not study.is_run_by_run:
        for setting, rows, n_samples, block in study.observations():
            yield Observation(_row(setting, levers), sample_rows(levers.variables, rows), n_samples, block_name(block))
        return
    for setting, row, block, errors in study.data.runs():
        if setting.keys() <= levers.inputs.keys():
            sem = None if errors is None else torch.tensor(errors)
            yield Observation(_row(setting, levers), sample_rows(levers.variables, row), 1, block_name(block), sem)


def numbering(study: Study) -> Numbering | None:
    """Where the observations and the failures of `observed` stand in a table of runs."""
    if (places := study.data.places) is None:
        return None
    known = set(study.levers or study.variables)
    parts = study.data.runs() if study.is_run_by_run else study.observations()
    results = [places.samples.loc[rows.index].tolist() for setting, rows, *_ in parts if setting.keys() <= known]
    failed = zip(study.data.failures, places.failures, strict=True)
    names = {place: label for place, label in enumerate(places.labels, 1) if label}
    return Numbering(results, [place for setting, place in failed if setting.keys() <= known], names)


def as_json(found: Findings, suggestions: list[Setting]) -> dict[str, Any]:
    best, asked = found.best, found.problem.target
    objective = best.objective
    criteria = {name: _criteria(entry) for name, entry in asked.items()}
    means = found.predicted.assign(control=found.control).loc[found.targeted]
    return {
        "seed": found.campaign.seed,
        "target": {name: float(v) for name, v in zip(found.variables, found.target, strict=True) if v == v},
        "criteria": {name: own for name, own in criteria.items() if own},
        "mechanisms": found.campaign.mechanisms,
        "mechanisms_reason": found.campaign.mechanisms_reason,
        "feedback_edges": found.feedback_edges,
        "trust_graph": found.problem.trust_graph,
        "edges": None if (edges := _learned_edges(found)) is None else edges.to_dict("records"),
        "samples_per_experiment": found.problem.n_samples,
        "target_samples": found.problem.target_samples,
        "contexts": found.problem.context,
        "context": found.context,
        "safety": found.problem.safety,
        "cost": cost.text if isinstance(cost := found.problem.cost, Formula) else cost,
        "fidelity": found.problem.fidelity or None,
        "baseline": found.baseline,
        "suggestions": suggestions,
        "expected_gain": found.expected_gain(suggestions),
        "should_stop": should_stop(found, suggestions),
        "predictions": None if (table := found.assessed(suggestions)) is None else _predictions(found, table),
        "frontier": _frontier(found) if found.problem.pareto else None,
        "recommendation": {
            "setting": best.setting,
            "distance": best.distance,
            "expected_distance": best.expected_distance,
            "is_leap": best.is_leap,
            "notes": best.notes,
            "control_distance": found.control_distance,
            "objective": None if objective is None else {"value": float(objective), **vars(objective)},
            "probability_feasible": best.probability_feasible,
            "probability_of_success": best.probability_of_success,
            "means": means.reset_index().to_dict("records"),
            "paths": found.paths.to_dict("records"),
            "actions": None if best.actions is None else best.actions.reset_index().to_dict("records"),
            "doses": best.doses.reset_index().to_dict("records"),
        },
    }


def _learned_edges(found: Findings) -> pd.DataFrame | None:
    """The rows of `Campaign.edges`, if Gaussian processes learn the graph."""
    return None if plan_of(found.campaign).indexed.unknown is None else found.campaign.edges()


def _likely_causes(edges: pd.DataFrame) -> list[str]:
    """A line for each variable, with its likely causes and their probabilities."""
    likely = edges[edges["probability"] > LIKELY].sort_values("probability", ascending=False, kind="stable")
    causes: dict[Any, list[str]] = {}
    for cause, effect, probability in zip(likely["cause"], likely["effect"], likely["probability"], strict=True):
        causes.setdefault(effect, []).append(f"{cause} ({probability:.0%})")
    lines = [f"{effect}: {words.some(own)}" for effect, own in causes.items()]
    return lines or ["No edge is likely yet."]


def _predictions(found: Findings, assessed: Assessed) -> list[dict[str, Any]]:
    places = np.flatnonzero(found.targeted | found.has_inputs).tolist()
    return [
        {
            "means": {found.variables[i]: float(means[i]) for i in places},
            "probability_feasible": float(feasible),
            "probability_of_success": float(success),
        }
        for means, feasible, success in zip(assessed.means, assessed.feasible, assessed.success, strict=True)
    ]


def _frontier(found: Findings) -> list[dict[str, Any]]:
    points = zip(found.frontier.settings, _predictions(found, found.frontier), strict=True)
    return [{"setting": setting, **prediction} for setting, prediction in points]


def _criteria(entry: Any) -> dict[str, float]:
    result: dict[str, float] = {}
    for part in parts_of(entry):
        if isinstance(part, Between):
            result |= {"at_least": part.lower, "at_most": part.upper}
        elif isinstance(part, Criterion):
            [result[_KEYS[type(part)]]] = vars(part).values()
    return result


def beside_them(found: Findings, block: str, added: list[Setting]) -> str:
    """What the next block needs besides the suggestions."""
    if not added:
        return f"Run them as the new block {block!r}."
    what = f"{words.spell_in(found, added[0])} again" if added[0] else "the control"
    size = words.count(found.problem.n_samples, "sample")
    return f"Run them as the new block {block!r}, with {size} of {what} to measure its offset."


def show(found: Findings, suggestions: list[Setting], beside: str, notes: list[str], written: list[str]) -> None:
    screen = Screen()
    screen.heading("What was read")
    screen.lines(notes)
    screen.heading(words.headline(found))
    screen.lines([*words.answer(found), *words.beyond_all_runs(found)])
    screen.lines([*words.best_run(found), *words.about_model(found), *words.about_baseline(found)])
    screen.lines([*found.best.notes, *words.reconciliation(found)])
    screen.lines(words.largest_path(found))
    tables = {
        "The target, as it was understood": listings.wanted(found, _MOST_ROWS),
        words.ranking_title(found): listings.ranking(found, _MOST_ROWS),
    }
    for heading, listing in tables.items():
        screen.heading(heading)
        (screen.wide_table if found.has_inputs else screen.table)(listing.header, listing.rows)
        screen.lines([listing.more])
    if (edges := _learned_edges(found)) is not None:
        screen.heading("The likely causes of each variable")
        screen.lines(_likely_causes(edges))
    if found.problem.pareto:
        frontier = listings.frontier(found, _MOST_ROWS)
        screen.heading("The frontier: settings that no other beats in every objective")
        screen.wide_table(frontier.header, frontier.rows)
        screen.lines([frontier.more])
    if should_stop(found, suggestions):
        screen.heading("Stop: another batch should gain next to nothing")
        screen.lines(["If you go on all the same, these are the runs."])
    screen.heading(f"Run next, {words.count(found.problem.n_samples, 'sample')} each (seed {found.campaign.seed})")
    if (runs := listings.next_runs(found, suggestions)) is None:
        screen.lines(f"{k}. {words.spell_in(found, setting)}" for k, setting in enumerate(suggestions, 1))
    else:
        screen.wide_table(runs.header, runs.rows)
        screen.lines(words.about_next_runs(found))
    screen.lines(words.gain(found, suggestions))
    screen.lines([beside])
    if written:
        screen.heading("Written")
        screen.lines(written)
