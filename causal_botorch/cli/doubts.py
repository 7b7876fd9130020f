"""Warn where the advice of `suggest` rests on files that do not fit each other."""

import re
from collections.abc import Iterator

import networkx as nx

from ..definition.levers import Setting
from ..diagnostics import plausibility
from ..diagnostics.data_check import OPENINGS
from ..io.measurements.metrics import describes
from ..report.findings import Findings
from ..validation import listing
from .space import Allowed
from .study import Study


def of_advice(
    study: Study, allowed: Allowed, found: Findings, suggestions: list[Setting], *, has_target_file: bool
) -> Iterator[str]:
    """The target beside the data, the doses beside those that were run, and the model check."""
    problem = found.problem
    samples = study.data.samples
    if has_target_file:
        layers = study.data.layers if study.source.layer is None else ()
        counts = plausibility.count_doubts(samples, problem.target, layers)
        yield from counts or plausibility.target_doubts(samples, problem.target, found.predicted["mean"])
    tried = _amounts([setting for setting, _ in study.groups], study)
    advised = _amounts([*suggestions, found.best.setting], study)
    for before, after in zip(tried, advised, strict=True):
        if not after:
            continue
        if not allowed.is_bounded:
            yield from plausibility.dose_doubts(before, after, widths=1)
        elif len(before) > 4:  # The user chose the bounds, and the first runs need not span them.
            yield from plausibility.dose_doubts(before, after, widths=4, log=allowed.log)
    assessed = found.assessed(suggestions) if study.candidates and problem.safety else None
    if assessed is not None and (least := assessed.feasible.min()) < problem.safety:
        yield f"No candidate is as safe as --safety asks. A suggestion's chance of keeping the limits is {least:.0%}."
    # The data were looked at as they were read, when their rows could be named.
    for text in found.check.warnings:
        if not text.startswith(OPENINGS):
            # The command groups rows by their setting, so these numbers would match nothing in the user's file.
            yield re.sub(r" \(observation \d+\)", "", text)


def _amounts(settings: list[Setting], study: Study) -> Iterator[list[Setting]]:
    """The parts of some settings that are chosen and have a size. What may be absent comes apart, where it is not."""
    apart = [name for name in (*study.holds, *study.file.when.texts) if name not in study.choices]
    others = {*study.choices, *study.contexts, *apart}
    yield [{name: value for name, value in setting.items() if name not in others} for setting in settings]
    for lever in dict.fromkeys(apart):
        yield [{lever: setting[lever]} for setting in settings if lever in setting]


def of_inputs(study: Study) -> Iterator[str]:
    """Whether a lever is read as 0 for want of a column, or is set freely although it describes an option."""
    form, runs = study.data.form, study.settings_run
    if runs and (form.condition is None or form.is_added) and form.dose is None:
        applied = {name for setting in runs for name in setting} | form.doses.keys() | study.holds.keys()
        unlabelled = [
            name for name, effects in study.file.effects.items() if not (effects and isinstance(effects, dict))
        ]
        if absent := [name for name in unlabelled if name not in applied]:
            yield (
                f"{study.source.name} has no column for {listing(absent)}, so every run is taken to have it at 0. "
                "If it was set, add a column of that name."
            )
    if study.candidates is not None:
        return
    chosen = [name for name in study.source.inputs if name not in study.contexts and name not in study.file.when]
    columns = {name: [setting.get(name, 0.0) for setting in runs] for name in chosen}
    for choice in (name for name in chosen if name in study.choices):
        numbers = (name for name in chosen if name not in study.choices)
        if tied := [name for name in numbers if describes(columns[name], columns[choice])]:
            yield (
                f"In the runs, {listing(tied)} follows from {choice!r}, but the advice sets it freely. "
                "If it describes the option, list the settings that exist with --candidates."
            )


def of_context(study: Study, context: Setting) -> Iterator[str]:
    """Whether today's contexts are like any in which a run was made."""
    for name, value in context.items():
        seen = study.values_of(name)
        if seen and (value not in seen if isinstance(value, str) else not min(seen) <= value <= max(seen)):
            yield f"--context {name}={value} is outside what the runs so far had, so the predictions are less sure."


def of_graph(graph: nx.DiGraph, found: Findings, *, is_matrix: bool) -> Iterator[str]:
    """Whether the levers have a path to the target."""
    levers, wanted = found.levers.spec, [name for name, on in zip(found.variables, found.targeted, strict=True) if on]
    reaching = len(plausibility.reaching(graph, levers, wanted))
    turned = len(plausibility.reaching(graph.reverse(copy=False), levers, wanted)) if is_matrix or not reaching else 0
    if not reaching or (turned > 2 * reaching and not any(graph.pred[name] for name in wanted)):
        what = f"Only {reaching:,} of the {len(levers):,} levers reach" if reaching else "No lever reaches"
        advice = (
            f"With every edge turned round, as --transpose does, {turned:,} would." if turned else "Is an edge missing?"
        )
        yield f"{what} the target ({listing(wanted)}) along the graph's edges. {advice}"
