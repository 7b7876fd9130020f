"""Warn where the advice of `suggest` rests on files that do not fit each other."""

import re
from collections.abc import Iterator

import networkx as nx

from ..definition.levers import Setting
from ..diagnostics import plausibility
from ..diagnostics.data_check import OPENINGS
from ..report.findings import Findings
from ..spaces.continuous import Box
from ..validation import listing
from .study import Study


def of_advice(study: Study, found: Findings, suggestions: list[Setting], *, has_target_file: bool) -> Iterator[str]:
    """The target beside the data, the doses beside those that were run, and the model check."""
    problem = found.problem
    samples = study.data.samples
    if found.holds:
        holds = listing(name for name in found.chosen if name in found.holds)
        yield (
            f"A dose of 0 for {holds} means that the variable is left alone, both in the data and in the sheet. "
            "Write a hold at 0 as a tiny dose, such as 1e-9."
        )
    if has_target_file:
        layers = study.data.layers if study.source.layer is None else ()
        counts = plausibility.count_doubts(samples, problem.target, layers)
        yield from counts or plausibility.target_doubts(samples, problem.target, found.predicted["mean"])
    tried = [_amounts(setting, study) for setting, _ in study.groups]
    advised = [_amounts(setting, study) for setting in (*suggestions, found.best.setting)]
    if not isinstance(problem.space, Box):
        yield from plausibility.dose_doubts(tried, advised, widths=1)
    elif len(tried) > 4:  # The user chose the bounds, and the first runs need not span them.
        yield from plausibility.dose_doubts(tried, advised, widths=4, log=problem.space.log)
    # The data were looked at as they were read, when their rows could be named.
    for text in found.check.warnings:
        if not text.startswith(OPENINGS):
            # The command groups rows by their setting, so these numbers would match nothing in the user's file.
            yield re.sub(r" \(observation \d+\)", "", text)


def _amounts(setting: Setting, study: Study) -> Setting:
    """The part of a setting that is chosen and has a size."""
    return {name: value for name, value in setting.items() if name not in study.choices and name not in study.contexts}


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
