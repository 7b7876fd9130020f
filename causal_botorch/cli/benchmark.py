"""`causal-botorch benchmark`."""

import re
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import CausalBotorchWarning
from .terminal import plain

if TYPE_CHECKING:
    from ..benchmark import Results

_SHOWN_FAILURES = 10


def command(
    suite: Annotated[str, typer.Argument(help="The suite to run. See --list.")] = "default",
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results, by default benchmark-SUITE. A run there resumes.")
    ] = None,
    cases: Annotated[str | None, typer.Option(help="Only these cases, with commas between.")] = None,
    methods: Annotated[
        str | None, typer.Option(help="These methods, with commas between. The first is the baseline.")
    ] = None,
    systems: Annotated[int | None, typer.Option(help="How many systems in each case.")] = None,
    runs: Annotated[int | None, typer.Option(help="How many replications on each system.")] = None,
    steps: Annotated[int | None, typer.Option(help="How many experiments in each replication.")] = None,
    seed: Annotated[int, typer.Option(help="Of the drawn systems, the noise and the methods.")] = 0,
    data: Annotated[Path | None, typer.Option(help="The folder of the data sets, or CAUSAL_BOTORCH_DATA.")] = None,
    recording: Annotated[
        Path | None, typer.Option(help="For a replay, your own folder with samples.csv, levers.csv and edges.csv.")
    ] = None,
    workers: Annotated[int | None, typer.Option(help="How many local processes. By default one per core.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler to run on.")] = None,
    show_list: Annotated[bool, typer.Option("--list", help="List the suites, their cases and their methods.")] = False,
    last_step_only: Annotated[
        bool, typer.Option("--last-step-only", help="Score only the last step, which saves time.")
    ] = False,
    beside: Annotated[
        list[Path] | None, typer.Option(help="The folder of an earlier run, whose methods join the printed summary.")
    ] = None,
) -> None:
    """Compare methods side by side, and write tables and figures."""
    from ..benchmark import catalog, load, run

    if show_list:
        for name, (own_cases, own_methods) in catalog.listing().items():
            print(f"{name}\n  cases:   {', '.join(own_cases)}\n  methods: {', '.join(own_methods)}")
        return
    options: dict[str, Any] = {"methods": _names(methods), "systems": systems, "runs": runs, "steps": steps}
    options["last_step_only"] = last_step_only
    chosen = catalog.get_suite(suite, cases=_names(cases), seed=seed, data=data, recording=recording, **options)
    folder = out or Path(f"benchmark-{chosen.name}")
    try:
        with warnings.catch_warnings(action="ignore", category=CausalBotorchWarning):
            results = run(chosen, folder, workers=workers, scheduler=scheduler)
    except KeyboardInterrupt:
        print(f"Interrupted. The same command resumes from {plain(folder)}.", file=sys.stderr)
        raise typer.Exit(130) from None
    _print_summary(load(folder, *beside) if beside else results)
    print(f"\nThe tables and figures are in {plain(folder)}.")
    if failed := len(results.failures):
        print(f"{failed} replications FAILED, and are in no mean. The same command tries them again.", file=sys.stderr)
        for row in results.failures.head(_SHOWN_FAILURES).itertuples():
            print(
                plain(f"  {row.case}, system {row.system}, {row.method}, run {row.run}: {row.error}"), file=sys.stderr
            )
        raise typer.Exit(1)


def _names(text: str | None) -> list[str] | None:
    return None if text is None else re.findall(r"[^,\s]+", text)


def _number(value: float) -> str:
    return "" if value != value else f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _print_summary(results: "Results") -> None:
    import pandas as pd

    from ..benchmark.harness.results import measures_of

    def with_interval(rows: Any, middle: str, lower: str, upper: str) -> list[str]:
        cells = (map(_number, row) for row in rows[[middle, lower, upper]].to_numpy())
        return [f"{value or 'more'} [{low}, {high or 'more'}]" if low else value for value, low, high in cells]

    kind, summary = results.settings["kind"], results.summary()
    others = [name for name in measures_of(results)[1:] if kind != "speed"]
    means = {name: results.summary(name).set_index(["case", "method"])["mean"] for name in others}
    for case, rows in summary.groupby("case", sort=False):
        if kind == "speed":
            title, shown = "medians over the steps", rows.drop(columns="case")
        else:
            first = rows.iloc[0]
            title = first["measure"].replace("_", " ") + (
                "" if kind == "graphs" else f" after {first['step']} experiments"
            )
            title += ", with 95% intervals"
            shown = pd.DataFrame({"method": rows["method"], "n": rows["replications"], "failed": rows["failed"]})
            shown["mean"], shown["median"] = with_interval(rows, "mean", "lower", "upper"), rows["median"]
            shown[f"minus {first['baseline']}"] = with_interval(
                rows, "difference", "difference_lower", "difference_upper"
            )
            if len(rivals := rows["rival"].dropna()):
                shown["match"] = with_interval(rows, "steps_to_match", "steps_to_match_lower", "steps_to_match_upper")
                title += f"\nmatch: the experiments needed to match {rivals.iloc[0]}"
            for name, values in means.items():
                if name == first["measure"]:
                    continue
                shown[name] = [values.get((case, method), float("nan")) for method in rows["method"]]
        shown = shown.drop(columns=[] if shown["failed"].any() else "failed").dropna(axis=1, how="all")
        print(f"\n{case}: {title}\n{shown.to_string(index=False, na_rep='', float_format=_number)}")
