"""Weekly batches from the command: it writes a sheet, which is filled in and appended to a copy of runs.csv."""

import contextlib
import io
import json
import shutil
import tempfile
from pathlib import Path

import lab
import numpy as np
import pandas as pd

from causal_botorch.cli import app


def suggest(runs: Path, week: int, *more: object) -> str:
    """Return what `causal-botorch suggest` prints for this week."""
    arguments = [
        *("--data", runs),
        *("--graph", lab.HERE / "edges.csv"),
        *("--levers", lab.HERE / "levers.csv"),
        *("--target", lab.HERE / "target.csv"),
        *("--constraint", lab.MIXTURE),
        *("--formula", f"profit={lab.PROFIT}"),
        *("--context", f"humidity={lab.humidity_in(week)}"),
        *("--safety", lab.SAFETY),
        *("--seed", lab.SEED),
        *more,
    ]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        app(["suggest", *map(str, arguments)], standalone_mode=False)
    return printed.getvalue()


def main(weeks: int, batch: int) -> dict:
    """Return the recommended setting for the week after the last."""
    rng = np.random.default_rng(lab.SEED)
    with tempfile.TemporaryDirectory() as folder:
        runs = Path(shutil.copy(lab.HERE / "runs.csv", folder))
        sheet = Path(folder) / "next.csv"
        for week in range(weeks):
            print(f"Week {week + 1}\n{suggest(runs, week, '--batch', batch, '--out', sheet)}")
            blank = pd.read_csv(sheet)
            filled = lab.run_all(blank[[*lab.INPUTS, "humidity"]].to_dict("records"), rng)
            filled.reindex(columns=blank.columns).to_csv(runs, mode="a", header=False, index=False)
        return json.loads(suggest(runs, weeks, "--json"))["recommendation"]["setting"]


if __name__ == "__main__":
    print("Recommended:", main(**vars(lab.options(__doc__))))
