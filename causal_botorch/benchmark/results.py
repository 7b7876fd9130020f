"""The results of a run, and how to open them again."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from .. import validation
from ..errors import InputError
from ..io.atomic import PathLike, as_path, replacing
from ..validation import Names
from . import figures, store, summary

_MAIN = {
    "simulation": "relative_distance",
    "replay": "hit",
    "graphs": "errors",
    "process": "regret",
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
            measure: A column of `table`. By default the relative distance, the hits or the graph's errors.
            step: By default the last.
            baseline: The method that is subtracted. By default the first.
        """
        settings = self.settings
        measures, methods = Names("measure", measures_of(self)), Names("method", settings["methods"])
        measure = str(measures[0 if measure is None else measures.index(measure, "summary")])
        baseline = None if baseline is None else str(methods[methods.index(baseline, "baseline")])
        step = settings["steps"] if step is None else validation.whole("step", step)
        if step > settings["steps"]:
            raise InputError(f"step is {step}, but the run has {settings['steps']} steps.")
        if settings["kind"] == "speed":
            return summary.timings(self.table, self.failures, baseline)
        return summary.paired(settings, self.table, self.failures, measure, step, baseline or str(methods[0]))

    def figures(self) -> dict[str, Figure]:
        """The matplotlib figures by name."""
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
    return pd.concat([results.summary(measure, step=step) for measure in measures_of(results) for step in steps])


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


def load(folder: PathLike) -> Results:
    """Open the folder of a run. Of an interrupted run, it gives the replications that are finished."""
    folder = as_path(folder)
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
