"""`causal-botorch suggest`: from a lab's files to the next experiments."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from ..errors import InputError
from . import options
from .display import gathering_warnings, print_json
from .options import FILES, METHOD, OUTPUT, option
from .outputs import check_outputs, write_all

_AIM = "Target and space"
_ACQUISITIONS = "auto, civ, civ-ow, ei, ucb, mi, maxv, cv, greedy, random or thompson."


def command(
    *,
    data: options.Data,
    graph: Annotated[Path | None, option(FILES, "The causal graph. Without it, one is learned.", "FILE")] = None,
    levers: options.Levers = None,
    knockouts: options.Knockouts = False,
    target: Annotated[Path | None, option(_AIM, "Rows of variable,value, or a table of samples.", "FILE")] = None,
    target_condition: Annotated[str | None, option(_AIM, "Aim at the mean of this condition's rows.", "NAME")] = None,
    scale_by_control: Annotated[
        bool, option(_AIM, "Measure distance in the control's standard deviations.", None, "--scale-by-control")
    ] = False,
    radius: Annotated[
        float | None, option(_AIM, "Allow any doses within this ball. It is 1 if there is no pool of levers.", "R")
    ] = None,
    max_active: Annotated[
        int | None, option(_AIM, "The most levers at once. A pool gets every such combination.", "N", min=1)
    ] = None,
    combination: Annotated[list[str] | None, option(_AIM, "Add an action to the pool. Repeatable.", "A+B")] = None,
    batch: Annotated[int, option(OUTPUT, "How many experiments to suggest.", "N", min=1)] = 1,
    samples_per_experiment: Annotated[int, option(OUTPUT, "How many samples each will have.", "N", min=1)] = 1,
    out: Annotated[Path | None, option(OUTPUT, "A sheet to fill in and append to the data.", "FILE")] = None,
    report: Annotated[Path | None, option(OUTPUT, "An HTML report with pictures.", "FILE")] = None,
    as_json: options.Json = False,
    seed: Annotated[int | None, option(METHOD, "Makes a run repeatable.", "N", min=0, show_default="drawn")] = None,
    acquisition: Annotated[str, option(METHOD, _ACQUISITIONS, "NAME")] = "auto",
    prior: Annotated[Literal["auto", "paper"], option(METHOD, "auto or paper.", "NAME")] = "auto",
    mechanisms: Annotated[
        Literal["auto", "linear", "curved"], option(METHOD, "linear, curved, or auto to let the data decide.", "NAME")
    ] = "auto",
    learn_effects: Annotated[
        bool | None,
        option(METHOD, "Learn what the levers really do.", show_default="in a pool, or if one has no label"),
    ] = None,
    condition: options.Condition = None,
    control: options.Control = None,
    skip_unknown: options.SkipUnknown = False,
    layer: options.Layer = None,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    variables: options.Variables = None,
    require: options.Require = None,
    forbid: options.Forbid = None,
    tier: options.Tier = None,
    max_parents: options.MaxParents = None,
) -> None:
    """Suggest the next experiments, and name the best intervention so far.

    It keeps no state: fill in the sheet, append it to the data, and run it again. For example, in examples/screen:

    \b
    causal-botorch suggest --graph edges.csv --data samples.csv \\
        --target target.csv --levers levers.csv --batch 4 \\
        --samples-per-experiment 8 --seed 0 --out next.csv --report report.html
    """
    if (target is None) == (target_condition is None):
        raise InputError("Give either --target FILE or --target-condition NAME.")
    if graph is not None and (variables or require or forbid or tier or max_parents is not None):
        raise InputError("--variables, --require, --forbid, --tier and --max-parents are for use without --graph.")
    if graph is None and mechanisms == "curved":
        raise InputError("--mechanisms curved needs --graph. You can learn one with learn-graph.")
    check_outputs(
        {"--out": (out, (".csv", ".tsv", ".txt", ".xlsx")), "--report": (report, (".html", ".htm"))},
        {"--data": data, "--graph": graph, "--levers": levers, "--target": target},
    )
    with gathering_warnings() as cautions:
        from .. import Campaign, Problem, UnknownGraph, read_graph
        from ..io.sheet import write_sheet
        from ..report import page, words
        from ..report.findings import Findings
        from . import advice, goal
        from .study import Source, Study, left_out, split
        from .terminal import console

        # The layer is for whichever of the two is an AnnData file.
        target_layer = layer if target is not None and target.suffix.lower() == ".h5ad" else None
        data_layer = layer if target_layer is None or data.suffix.lower() == ".h5ad" else None
        source = Source(data, condition, control, data_layer, sheet, encoding, decimal)
        known: Any = None if graph is None else source.beside(read_graph, graph)
        names = list(known) if known is not None else None if variables is None else split("--variables", variables)
        unknown = "skip" if skip_unknown else "refuse"
        read = partial(Study, source, levers=levers, knockouts=knockouts, unknown=unknown, aside=target_condition)
        isolated: list[str] = []
        try:
            study = read(names)
        except InputError:
            if known is None or not (isolated := left_out(source, list(known), levers)):
                raise
            known.add_nodes_from(isolated)
            study = read(list(known))
        if out is not None:
            advice.protect_measurements(out, study)
        if target is None:
            aim = goal.target_in_data(study, str(target_condition))
        else:
            aim = goal.target_in_file(study, target, target_layer)
        space, space_note = goal.space_of(study, radius, max_active, combination or [])
        notes = [*study.notes(aim.setting), space_note, aim.note]
        if known is None:
            known = UnknownGraph(study.variables, **study.knowledge(require, forbid, tier, max_parents))
            notes.append("Graph: none was given, so it is learned from the data.")
        else:
            notes.append(f"Graph: {words.count(known.number_of_edges(), 'edge')} from {graph}.")
        if isolated:
            notes.append(f"Added with no edges, since a lever acts on it and it is measured: {words.some(isolated)}.")
        units = "the control's standard deviations" if scale_by_control else "the data's own units"
        notes.append(f"Distances are in {units}.")

        scale = goal.control_scale(study, aim) if scale_by_control else None
        problem = Problem(
            known,
            aim.values,
            study.levers,
            space,
            samples_per_experiment,
            scale,
            learn_effects=learn_effects,
            mechanisms=mechanisms,
        )
        campaign = Campaign(problem, acquisition, prior, seed)
        with console(stderr=True).status("Working", spinner="line"):
            advice.observe(campaign, study)
            suggestions, found = campaign.suggest(batch), Findings(campaign)
            cautions += [text.replace("learn_effects=True", "--learn-effects") for text in found.check.warnings]
            result = study.summary() | advice.as_json(found, suggestions)
            writers: dict[Path, Callable[[Path], object]] = {}
            written = []
            if out is not None:
                writers[out] = lambda path: write_sheet(path, suggestions, study.data, n_samples=problem.n_samples)
                written.append(f"{out}: fill it in, append it to {data}, and run this again.")
            if report is not None:
                text = page.render(found, suggestions, notes=notes, cautions=cautions)
                writers[report] = lambda path: path.write_text(text, encoding="utf-8")
                written.append(f"{report}: open it in a browser.")
            write_all(writers)
        if as_json:
            print_json(result | {"warnings": cautions})
        else:
            advice.show(found, suggestions, notes, written)
