"""The results of a run, and how to open them again."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ... import validation
from ...atomic import PathLike, as_path, replacing
from ...errors import InputError
from ...validation import Names
from . import figures, store, summary

_MAIN = {
    "simulation": "relative_distance",
    "replay": "hit",
    "graphs": "errors",
    "process": "regret",
    "prediction": "prediction_error",
    "speed": "seconds",
}


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """What `run` and `load` return.

    Attributes:
        settings: The suite's settings, the packages' versions and the format's.
        table: A row for each "case", "system", "method", "run" and "step", and a column for each measure.
        failures: A row for each replication that failed, with its "error" and "traceback".
    """

    settings: dict[str, Any]
    table: pd.DataFrame
    failures: pd.DataFrame

    @property
    def _unfinished(self) -> int:
        finished = len(self.table.drop_duplicates(list(store.KEY)))
        return self.settings["replications"] - finished - len(self.failures)

    def summary(
        self, measure: str | None = None, *, step: int | None = None, baseline: str | None = None
    ) -> pd.DataFrame:
        """A row for each case and method: the mean, and its paired difference from a baseline, with 95% intervals.

        For timings it is instead a row for each case, size and method, with medians over the steps.

        Args:
            measure: A column of `table`. By default the relative distance, the hits, the graph's errors or the
                prediction error, and the regret for a case that has none of these.
            step: By default the last.
            baseline: The method that is subtracted. By default the first.

        Returns:
            That table.

        Raises:
            InputError: If the run has no such measure, step or method.
        """
        settings = self.settings
        measures, methods = Names("measure", measures_of(self)), Names("method", settings["methods"])
        measure = None if measure is None else str(measures[measures.index(measure, "summary")])
        baseline = None if baseline is None else str(methods[methods.index(baseline, "baseline")])
        step = settings["steps"] if step is None else validation.whole("step", step)
        if step > settings["steps"]:
            raise InputError(f"step is {step}, but the run has {settings['steps']} steps.")
        if settings["kind"] == "speed":
            return summary.timings(self.table, self.failures, baseline)
        by_case = {case: measure or self._main_measure(case) for case in settings["cases"]}
        return summary.paired(settings, self.table, self.failures, by_case, step, baseline or str(methods[0]))

    def _main_measure(self, case: str) -> str:
        """The suite's main measure, or the regret for an Ax task in a suite of scenarios."""
        main = _MAIN[self.settings["kind"]]
        measured = self.table[self.table["case"] == case].dropna(axis="columns", how="all")
        return "regret" if main not in measured and "regret" in measured else main

    def figures(self) -> dict[str, Figure]:
        """Draw the means by step, the spread at the last step, and the times.

        Returns:
            Matplotlib figures by name.
        """
        return figures.draw(self.settings, self.table, self.failures)

    def __repr__(self) -> str:
        return (
            f"Results({self.settings['suite']!r}, {self.settings['replications']} replications, "
            f"{len(self.failures)} failed, {self._unfinished} unfinished)"
        )


def measures_of(results: Results) -> list[str]:
    """The table's measures, the main one first."""
    main = _MAIN[results.settings["kind"]]
    return [main, *(name for name in results.table if name not in (*store.KEY, "step", main))]


def _summaries(results: Results) -> pd.DataFrame:
    """Every measure at the first, the fifth, every tenth and the last step."""
    if results.settings["kind"] == "speed":
        return results.summary()
    last = results.settings["steps"]
    steps = sorted({1, min(5, last), *range(10, last, 10), last})
    tables = [results.summary(measure, step=step) for measure in measures_of(results) for step in steps]
    # A step that was not scored has an empty table, of which pandas 2 warns.
    return pd.concat([table for table in tables if len(table)] or tables)


def write(results: Results, folder: Path) -> None:
    """Write the tables and the figures."""
    store.write_json(folder / "failures.json", results.failures.to_dict("records"))
    with replacing(folder / "results.csv") as temporary:
        results.table.to_csv(temporary, index=False)
    with replacing(folder / "summary.csv") as temporary:
        _summaries(results).to_csv(temporary, index=False, float_format="%.6g")
    for name, figure in results.figures().items():
        with replacing(folder / f"{name}.png") as temporary:
            figure.savefig(temporary, dpi=130)


def load(folder: PathLike, *beside: PathLike) -> Results:
    """Open the folder of a run. Of an interrupted run, it gives the replications that are finished.

    Args:
        folder: The run.
        beside: Other runs with the same seed and steps, whose methods are added on this run's cases, systems and
            runs. A method that a case has already is named with its folder, as in "auto (before)".

    Returns:
        The results.

    Raises:
        InputError: If a folder holds no run or one of a newer format, or the runs differ in their seed or steps.
    """
    results = _read(as_path(folder))
    for other in map(as_path, beside):
        results = _joined(results, _read(other), other)
    return results


def _joined(results: Results, other: Results, folder: Path) -> Results:
    """The results with those of another run, from `folder`, on the replications that the first has."""
    settings = results.settings
    systems = {case: len(own) for case, own in settings["cases"].items() if case in other.settings["cases"]}
    if not systems:
        return results
    _require_paired(settings, other.settings, systems, folder)

    def shared(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[(rows["system"] < rows["case"].map(systems)) & (rows["run"] < settings["runs"])]

    def case_methods(*tables: pd.DataFrame) -> set[tuple[str, str]]:
        return {pair for rows in tables for pair in zip(rows["case"], rows["method"], strict=True)}

    table = shared(other.table)
    failures = shared(other.failures)
    taken = {method for _, method in case_methods(table, failures) & case_methods(results.table, results.failures)}
    names = {name: f"{name} ({folder.name})" if name in taken else name for name in other.settings["methods"]}
    added = {
        "methods": settings["methods"] | {names[name]: value for name, value in other.settings["methods"].items()},
        "references": [*settings["references"], *(names[name] for name in other.settings["references"])],
        "replications": settings["replications"] + len(table.drop_duplicates(list(store.KEY))) + len(failures),
    }

    def extended(own: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
        renamed = more.assign(method=more["method"].map(names))
        return pd.concat([rows for rows in (own, renamed) if len(rows)] or [own], ignore_index=True)

    return Results(settings | added, extended(results.table, table), extended(results.failures, failures))


def _require_paired(settings: dict[str, Any], other: dict[str, Any], cases: Iterable[str], folder: Path) -> None:
    """Refuse another run's settings unless its replications of these cases had the same systems and noise."""
    for name in ("seed", "steps"):
        if other[name] != settings[name]:
            raise InputError(f"{folder} does not pair up: it has {name}={other[name]}, and not {settings[name]}.")
    for case in cases:
        if any(own != theirs for own, theirs in zip(settings["cases"][case], other["cases"][case], strict=False)):
            raise InputError(f"{folder} does not pair up: its case {case!r} has other systems.")


def _read(folder: Path) -> Results:
    settings = store.read_settings(folder)
    if (folder / "replications").is_dir():
        return Results(settings, *store.tables(settings, store.read_records(folder).values()))
    failures = pd.DataFrame(store.read_json(folder / "failures.json"), columns=list(store.FAILURE))
    try:
        # A case may be named "10" or "NA".
        table = pd.read_csv(folder / "results.csv", converters={"case": str, "method": str})
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {folder / 'results.csv'}: {error}") from error
    return Results(settings, table, failures)
