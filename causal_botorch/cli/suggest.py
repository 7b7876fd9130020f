"""`causal-botorch suggest`: from a lab's files to the next experiments."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from ..errors import InputError
from ..io.notes import gathering_notes, note, watching
from ..io.tables.limits import require_room
from . import options
from .display import gathering_warnings, print_json, stages
from .options import FILES, METHOD, OUTPUT, READING, option
from .outputs import check_outputs, write_all
from .parsing import take_repeats
from .starting import loading
from .terminal import with_options

_MOST_EXPERIMENTS = 2000
# From this size of a pool on, progress is shown in a log too.
_MANY_ACTIONS = 1000
_AIM = "Target and space"
_PROCESS = "A process"
_ACQUISITIONS = "auto, civ, civ-ow, ei, ucb, mi, maxv, cv, greedy, random or thompson."


def command(
    context: typer.Context,
    *,
    data: options.Data,
    graph: Annotated[Path | None, option(FILES, "The causal graph. Without it, one is learned.", "FILE")] = None,
    transpose: Annotated[
        bool, option(FILES, "Turn the graph's edges round: a matrix's columns are the causes.", None, "--transpose")
    ] = False,
    feedback: Annotated[bool, option(FILES, "Take a graph that has feedback loops.", None, "--feedback")] = False,
    levers: options.Levers = None,
    inputs: Annotated[
        str | None, option(FILES, "Columns that were set, not measured. They are the levers.", "A,B,...")
    ] = None,
    knockouts: options.Knockouts = False,
    activations: options.Activations = False,
    target: Annotated[
        Path | None, option(_AIM, "Rows of variable,value, such as 1.5, max or <= 0.2. Or samples.", "FILE")
    ] = None,
    target_condition: Annotated[str | None, option(_AIM, "Aim at the mean of this condition's rows.", "NAME")] = None,
    data_scale: Annotated[
        Literal["linear", "log2", "ln", "log10"] | None,
        option(_AIM, "For fold changes, the samples' scale: linear, log2, ln or log10.", "NAME"),
    ] = None,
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
    constraint: Annotated[
        list[str] | None, option(_PROCESS, 'Such as "a + b == 1" or "a * b <= 20". Repeatable.', "TEXT")
    ] = None,
    formula: Annotated[
        list[str] | None, option(_PROCESS, "A variable that is worked out from its causes. Repeatable.", "NAME=TEXT")
    ] = None,
    today: Annotated[
        list[str] | None,
        option(_PROCESS, "The value of an input that is given, not chosen. Repeatable.", "NAME=VALUE", "--context"),
    ] = None,
    safety: Annotated[
        float | None, option(_PROCESS, "Suggest only runs with this chance of keeping the limits, such as 0.9.", "P")
    ] = None,
    pareto: Annotated[
        bool, option(_PROCESS, "Keep the objectives apart, and show their frontier.", None, "--pareto")
    ] = False,
    baseline: Annotated[str | None, option(_PROCESS, "The present process, to compare with.", "NAME=VALUE,...")] = None,
    batch: Annotated[int, option(OUTPUT, "How many experiments to suggest.", "N", min=1)] = 1,
    samples_per_experiment: Annotated[
        int | None, option(OUTPUT, "How many samples each will have.", "N", min=1, show_default="the median so far")
    ] = None,
    distinct: Annotated[bool, option(OUTPUT, "Suggest no experiment twice.", None, "--distinct")] = False,
    exclude: Annotated[
        list[str] | None, option(OUTPUT, "Do not suggest this lever, or an action such as A+B. Repeatable.", "NAME")
    ] = None,
    out: Annotated[
        Path | None, option(OUTPUT, "A sheet to fill in and append: .csv, .tsv, .txt or .xlsx.", "FILE")
    ] = None,
    report: Annotated[Path | None, option(OUTPUT, "An HTML report with pictures.", "FILE")] = None,
    as_json: options.Json = False,
    seed: Annotated[int | None, option(METHOD, "Makes a run repeatable.", "N", min=0, show_default="drawn")] = None,
    acquisition: Annotated[str, option(METHOD, _ACQUISITIONS, "NAME")] = "auto",
    prior: Annotated[Literal["auto", "paper"], option(METHOD, "auto or paper.", "NAME")] = "auto",
    mechanisms: Annotated[
        Literal["auto", "linear", "curved"],
        option(METHOD, "linear, curved (nonlinear), or auto to let the data decide.", "NAME"),
    ] = "auto",
    learn_effects: Annotated[
        bool | None,
        option(METHOD, "Learn what the levers really do.", show_default="in a pool, or if one has no nominal effect"),
    ] = None,
    condition: options.Condition = None,
    control: options.Control = None,
    changes: options.Changes = None,
    block: Annotated[
        str | None,
        option(READING, "The column of blocks that share an offset.", "COLUMN", show_default="plate or batch"),
    ] = None,
    no_blocks: Annotated[bool, option(READING, "Take no column for blocks.", None, "--no-blocks")] = False,
    skip_unknown: options.SkipUnknown = False,
    pool_guides: options.PoolGuides = False,
    keep_all: options.KeepAll = False,
    layer: options.Layer = None,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    variables: options.Variables = None,
    require: options.Require = None,
    forbid: options.Forbid = None,
    tier: options.Tier = None,
    max_parents: options.MaxParents = None,
    trust_graph: Annotated[
        bool, option(FILES, "Allow no cause but those that the graph has.", None, "--trust-graph")
    ] = False,
    candidates: Annotated[
        Path | None, option(_AIM, "A table of the only settings to suggest. It may be the file of --data.", "FILE")
    ] = None,
    fidelity: Annotated[
        list[str] | None,
        option(_PROCESS, "An input that experiments may lower, with its full value. Repeatable.", "NAME=VALUE"),
    ] = None,
    cost: Annotated[
        str | None, option(_PROCESS, "What a run costs: a measured variable, or a formula of the inputs.", "TEXT")
    ] = None,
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
    for flag, is_given in {"--transpose": transpose, "--feedback": feedback, "--trust-graph": trust_graph}.items():
        if graph is None and is_given:
            raise InputError(f"{flag} is for use with --graph.")
    if candidates is not None and (radius is not None or combination):
        raise InputError("--candidates lists all settings that may be suggested. Leave out --radius and --combination.")
    if block is not None and no_blocks:
        raise InputError("Give either --block or --no-blocks, not both.")
    if batch > _MOST_EXPERIMENTS:
        raise InputError(
            f"--batch is {batch:,}, and the limit is {_MOST_EXPERIMENTS:,}. "
            "For replicates, give --samples-per-experiment."
        )
    if out is not None:
        require_room(batch * (samples_per_experiment or 1))
    other_files = {"--graph": graph, "--levers": levers, "--target": target, "--candidates": candidates}
    check_outputs(
        {"--out": (out, (".csv", ".tsv", ".txt", ".xlsx")), "--report": (report, (".html", ".htm"))},
        [*(("--data", path) for path in data), *other_files.items()],
    )
    with gathering_warnings(take_repeats(context)) as cautions, gathering_notes() as remarks:
        with loading():
            from .. import Campaign, Problem, UnknownGraph
            from ..campaign.plan import why_linear
            from ..io.measurements.source import Source
            from ..report import words
            from ..report.findings import Findings
            from . import advice, doubts, goal, plan, process
            from . import sheet as next_sheet
            from .candidates import space_of_candidates
            from .no_graph import graph_for, graph_for_processes, input_nodes, likely_levers
            from .runs import Runs
            from .space import space_of
            from .study import Study, split
            from .system import System, awaited

            if report is not None:
                from ..report import page

        # The layer is for whichever of the files are AnnData files.
        has_anndata = any(path.suffix.lower() == ".h5ad" for path in data)
        target_layer = layer if target is not None and target.suffix.lower() == ".h5ad" else None
        data_layer = layer if target_layer is None or has_anndata else None
        named = () if inputs is None else tuple(split("--inputs", inputs))
        source = Source(
            tuple(data),
            condition,
            control or None,
            data_layer,
            sheet,
            encoding,
            decimal,
            named,
            pool_guides,
            skip_unknown,
            block=block,
            finds_block=not no_blocks,
            may_subsample=True,
            reads_failures=True,
            candidates=candidates,
        )
        formulas = process.pairs("--formula", formula or ())
        source = replace(source, awaited=awaited(source, target, formulas))
        contexts = process.pairs("--context", today or ())
        unknown = "skip" if skip_unknown else "refuse"
        read = partial(
            Study, levers=levers, knockouts=knockouts, unknown=unknown, aside=target_condition, keep_all=keep_all
        )
        read = partial(read, activations=activations, changes=changes)
        has_own_levers = knockouts or activations
        if graph is not None and mechanisms != "linear":
            read = partial(read, may_be_nonlinear=True)
        system = None
        with stages(is_long=False) as begin, watching(lambda share: begin(f"Reading the samples: {share:.0%}")):
            if graph is not None:
                may_guess = levers is None and radius is None and not has_own_levers and target is not None
                system = System(
                    read,
                    source,
                    graph,
                    levers,
                    transpose=transpose,
                    feedback=feedback,
                    may_guess=may_guess,
                    target=target,
                    contexts=list(contexts),
                    formulas=list(formulas),
                )
                study, known = system.study, system.graph
            else:
                columns = None if variables is None else split("--variables", variables)
                rules = {"--require": require, "--forbid": forbid, "--tier": tier}
                in_rules = [name for flag, texts in rules.items() for text in texts or () for name in split(flag, text)]
                in_rules += [] if cost is None else [cost.strip(" `")]
                runs = Runs(read, source, levers, target, columns, list(contexts), formulas, in_rules)
                is_linear = mechanisms == "linear" or (mechanisms == "auto" and bool(why_linear(acquisition, prior)))
                study, has_processes = runs.study(is_curved=mechanisms == "curved", is_linear=is_linear)
                if has_processes:
                    mechanisms = "curved"
                    knowledge = study.knowledge(require, forbid, tier, max_parents, input_nodes(study))
                    known = graph_for_processes(study, knowledge)
                else:
                    known = graph_for(study, study.knowledge(require, forbid, tier, max_parents))
            study.data.require_conditions()
            cautions += map(with_options, study.doubts)
            if target is None:
                aim = goal.target_in_data(study, str(target_condition))
            else:
                aim = goal.target_in_file(study, target, target_layer, data_scale)
        size = samples_per_experiment or plan.usual_size(study, None if out is None else batch)
        given = process.setting_of("--context", contexts, study) if contexts else {}
        cautions += [*doubts.of_inputs(study), *doubts.of_context(study, given)]
        full = process.setting_of("--fidelity", process.pairs("--fidelity", fidelity or ()), study)
        present = None if baseline is None else process.baseline_of(baseline, study)
        if out is not None:
            require_room((batch + (study.data.blocks is not None)) * size, len(study.data.form.header))
            next_sheet.protect_measurements(out, study)
        if has_own_levers and candidates is None and not isinstance(known, UnknownGraph) and not known.edges:
            study.levers = likely_levers(study, aim.values, [*(combination or ()), *(exclude or ())], max_active or 1)
        if exclude:
            note(f"Not to be suggested: {words.some(exclude)}. The best so far is still chosen from everything.")
        if candidates is None:
            allowed = space_of(study, radius, max_active, combination or (), constraint or (), exclude or ())
        else:
            allowed = space_of_candidates(
                study, batch, max_active, constraint or (), exclude or (), is_safe=safety is not None
            )
        scale = goal.control_scale(study, aim) if scale_by_control else None

        def observed(values: object) -> Findings:
            whole, chosen = process.with_contexts(known, study)
            problem = Problem(
                whole,
                values,
                chosen,
                allowed.space,
                size,
                scale,
                learn_effects=learn_effects,
                mechanisms=process.mechanisms_of(formulas, mechanisms, study),
                feedback=feedback,
                target_samples=aim.n_samples,
                context=study.contexts,
                safety=safety,
                pareto=pareto,
                cost=process.cost_of(cost, study),
                trust_graph=trust_graph,
                fidelity=full or None,
            )
            campaign = advice.observed(Campaign(problem, acquisition, prior, seed), study, believe_all=keep_all)
            return Findings(campaign, context=given, baseline=present, numbering=advice.numbering(study))

        n_actions = allowed.n_actions
        with stages(is_long=n_actions >= _MANY_ACTIONS) as begin:
            begin("Fitting the model")
            found = observed(aim.values)
            if (corrected := aim.in_average_block(study, found)) is not None:
                found = observed(corrected)
            begin(f"Weighing {words.count(n_actions, 'action')}" if n_actions else "Choosing the experiments")
            distinct = distinct or allowed.is_distinct
            suggestions = found.campaign.suggest(batch, space=allowed.to_suggest, distinct=distinct, context=given)
            new_block = plan.NewBlock.after(study, found)
            added = new_block.added_to(suggestions, found.holds) if new_block else []
            beside = advice.beside_them(found, new_block.name, added) if new_block else ""
            rows = None
            if study.candidates is not None:
                rows = [study.candidates.row_of(study.chosen_in(setting)) for setting in suggestions]
                beside = (
                    f"Their rows in {candidates}, as a spreadsheet counts: {words.some(rows, batch)}. {beside}".strip()
                )
            notes = [
                *study.notes(aim.setting),
                allowed.note,
                aim.note,
                *map(with_options, remarks),
                *words.loops(found),
            ]
            notes += [*words.costs(found), *process.notes(cost, fidelity or ())]
            units = "the control's standard deviations" if scale_by_control else "the data's own units"
            notes += [f"The {found.measure} is in {units}."] * (found.measure != "violation")
            begin("Checking the model")
            if system is not None:
                cautions += doubts.of_graph(system.graph, found, is_matrix=system.is_matrix)
            of_advice = doubts.of_advice(study, allowed, found, suggestions, has_target_file=bool(target))
            cautions += [doubt for doubt in dict.fromkeys(map(with_options, of_advice)) if doubt not in cautions]
            next_block = new_block and {"name": new_block.name, "controls": added}
            result = study.summary() | advice.as_json(found, suggestions)
            result |= {"block_column": study.data.block_heading, "blocks": study.blocks, "next_block": next_block}
            result |= {"candidate_rows": rows}
            if study.candidates is not None:
                result["suggestions"] = list(map(study.spelled_out, suggestions))
                result["recommendation"]["setting"] = study.spelled_out(found.best.setting)
            writers: dict[Path, Callable[[Path], object]] = {}
            written = []
            next_step = ""
            if out is not None:
                name = new_block.name if new_block else ""
                writers[out] = lambda path: next_sheet.write(path, study, found, suggestions, added, name)
                next_step = next_sheet.next_step(out, study)
                written.append(next_step)
            if report is not None:
                begin("Drawing the report")
                text = page.render(
                    found, suggestions, notes=notes, cautions=cautions, beside=beside, next_step=next_step
                )
                writers[report] = lambda path: path.write_text(text, encoding="utf-8")
                written.append(f"{report}: open it in a browser.")
            write_all(writers)
        if as_json:
            print_json(result | {"notes": [*notes, *words.reconciliation(found), *written], "warnings": cautions})
        else:
            advice.show(found, suggestions, beside, notes, written)
