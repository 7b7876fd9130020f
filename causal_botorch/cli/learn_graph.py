"""`causal-botorch learn-graph`: a graph from a table of samples."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ..errors import InputError
from ..io.notes import gathering_notes
from . import options
from .display import Screen, gathering_warnings, print_json
from .options import METHOD, OUTPUT, option
from .outputs import check_outputs
from .parsing import take_repeats

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 40


def command(
    context: typer.Context,
    *,
    data: options.Data,
    levers: options.Levers = None,
    knockouts: options.Knockouts = False,
    activations: options.Activations = False,
    out: Annotated[Path | None, option(OUTPUT, "The graph: .csv, .tsv, .xlsx or .graphml.", "FILE")] = None,
    as_json: options.Json = False,
    method: Annotated[
        Literal["score", "gsp"], option(METHOD, "score, which uses all rows, or gsp, on the control rows.", "NAME")
    ] = "score",
    alpha: Annotated[
        float | None, option(METHOD, "For gsp: its tests' level. More gives more edges.", "P", show_default="0.01")
    ] = None,
    seed: Annotated[int, option(METHOD, "Of the search and the check.", "N", min=0)] = 0,
    variables: options.Variables = None,
    require: options.Require = None,
    forbid: options.Forbid = None,
    tier: options.Tier = None,
    max_parents: options.MaxParents = None,
    condition: options.Condition = None,
    control: options.Control = None,
    skip_unknown: options.SkipUnknown = False,
    pool_guides: options.PoolGuides = False,
    keep_all: options.KeepAll = False,
    layer: options.Layer = None,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
) -> None:
    """Learn a causal graph from samples, and say how sure each edge is.

    For example, in examples/screen:

    \b
    causal-botorch learn-graph --data samples.csv --levers levers.csv \\
        --require JAK1,STAT1 --max-parents 3 --out learned.csv
    """
    if alpha is not None and method != "gsp":
        raise InputError("--alpha is for --method gsp.")
    check_outputs(
        {"--out": (out, (".csv", ".tsv", ".xlsx", ".graphml"))},
        [*(("--data", path) for path in data), ("--levers", levers)],
    )
    with gathering_warnings(take_repeats(context)) as cautions, gathering_notes() as remarks:
        from .. import check_graph, learn_graph, write_graph
        from ..discovery.held_out import LEAST_ROWS
        from ..io.measurements.source import Source
        from .study import Study, split

        source = Source(
            tuple(data), condition, control or None, layer, sheet, encoding, decimal, (), pool_guides, skip_unknown
        )
        names = None if variables is None else split("--variables", variables)
        unknown = "skip" if skip_unknown else "refuse" if levers or knockouts or activations else "adopt"
        study = Study(
            source,
            names,
            levers,
            knockouts=knockouts,
            activations=activations,
            unknown=unknown,
            keep_all=keep_all,
            changes=False,
        )
        study.data.require_conditions()
        cautions += study.doubts
        if study.file.costs:
            cautions.append(f"{levers}: the costs play no part in learning a graph. Only suggest uses them.")
        if not study.groups:
            raise InputError(f"{source.name}: there are no samples to learn from.")
        notes = [*study.notes(), *remarks]
        if method == "gsp":
            study.groups = [({}, study.control("--method gsp"))]
            notes.append("GSP uses the control rows only.")
        samples, doses = study.table()
        choices = study.knowledge(require, forbid, tier, max_parents)
        if alpha is not None:
            choices["alpha"] = alpha
        graph = learn_graph(samples, doses, levers=study.levers, method=method, seed=seed, progress=True, **choices)
        controls = study.control_rows
        check = check_graph(graph, controls, seed=seed) if len(controls) >= LEAST_ROWS and graph.edges else None
        if out is not None:
            write_graph(graph, out)
        edges = [{"source": a, "target": b, **values} for a, b, values in graph.edges(data=True)]
        if as_json:
            rows = None if check is None else {**check.attrs, "variables": check.reset_index().to_dict("records")}
            print_json(study.summary() | {"seed": seed, "edges": edges, "check": rows, "warnings": cautions})
        else:
            _show(notes, edges, check, out)


def _show(notes: list[str], edges: list[dict[str, Any]], check: "pd.DataFrame | None", out: Path | None) -> None:
    from ..discovery.held_out import LEAST_ROWS
    from ..report.words import count, more, percent

    screen = Screen()
    screen.heading("What was read")
    screen.lines(notes)
    screen.heading(f"The graph has {count(len(edges), 'edge')}")
    if edges:
        surest = sorted(edges, key=lambda edge: (-round(edge["probability"], 2), -edge["direction"]))[:_MOST_ROWS]
        rows = [[e["source"], e["target"], percent(e["probability"]), percent(e["direction"])] for e in surest]
        screen.table(["cause", "effect", "chance joined", "chance this way"], rows, names=2)
        screen.lines([more(len(edges) - _MOST_ROWS, "edge")])
        screen.heading("Check")
    if check is not None:
        overall = check.attrs
        screen.lines(
            [
                f"On held-out control rows, a variable's causes predict it with a mean correlation of "
                f"{overall['r']:.2f}. Random graphs as dense reach {overall['random_r']:.2f} (standard deviation "
                f"{overall['random_std']:.2f}, p = {overall['p_value']:.2g}).",
                "This tests which variables are joined, hardly which way, and the rows that a graph was learned "
                "from flatter it.",
            ]
        )
    elif edges:
        screen.lines([f"It needs at least {LEAST_ROWS} control rows."])
    if out is not None:
        screen.heading("Written")
        screen.lines([f"{out}: give it to suggest as --graph."])
