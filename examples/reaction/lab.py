"""An invented reaction that stands in for the lab, and what the three scripts beside it share.

Run this file to write runs.csv again.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import pandas as pd

import causal_botorch as cb
from causal_botorch.io import read_space

HERE = Path(__file__).parent
INPUTS = ["solvent", "amine", "base", "water", "temperature"]
MIXTURE = "amine + base + water == 1"
PROFIT = "2 * yield - 30 * amine - temperature / 10"
SAFETY = 0.9
SEED = 0
# The share of the best yield that each solvent allows.
SOLVENTS = {"THF": 0.8, "MeCN": 1.0, "toluene": 0.6}


def problem() -> cb.Problem:
    """Return the problem that the files and the command's options describe."""
    graph = cb.read_graph(HERE / "edges.csv")
    box = read_space(HERE / "levers.csv")
    return cb.Problem(
        graph,
        cb.read_target(HERE / "target.csv", graph),
        INPUTS,
        cb.Box(box.lower, box.upper, step=box.step, choices=box.choices, constraints=[MIXTURE]),
        mechanisms={"profit": cb.Formula(PROFIT)},
        context=["humidity"],
        safety=SAFETY,
    )


def humidity_in(week: int) -> float:
    """Return the weather, which nobody chooses."""
    return float(round(50 + 15 * math.sin(week)))


def run(setting: dict, rng: np.random.Generator) -> dict[str, float] | None:
    """Return a run's measurements, or None if it fails, as it does when hot THF boils dry."""
    temperature = setting["temperature"]
    if setting["solvent"] == "THF" and temperature > 115:
        return None
    warmth = math.exp(-(((temperature - 80 - setting["humidity"] / 2) / 40) ** 2))
    balance = 1 - 2 * (setting["amine"] - 0.5) ** 2 - (setting["base"] - 0.3) ** 2
    product = 90 * SOLVENTS[setting["solvent"]] * warmth * balance
    exotherm = 2 + 0.2 * setting["amine"] * temperature
    return {"yield": round(product + rng.normal(0, 1), 1), "exotherm": round(exotherm + rng.normal(0, 0.1), 2)}


def run_all(settings: list[dict], rng: np.random.Generator) -> pd.DataFrame:
    """Return a table with a row for each run."""
    return pd.DataFrame([setting | (run(setting, rng) or {"failed": "yes"}) for setting in settings])


def options(description: str | None) -> argparse.Namespace:
    """Read a script's command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--weeks", type=int, default=2, help="how many batches to run")
    parser.add_argument("--batch", type=int, default=6, help="the runs in a week")
    return parser.parse_args()


def past_runs() -> pd.DataFrame:
    """Return cautious runs from before the campaign, and a bold one that failed."""
    rng = np.random.default_rng(SEED)
    settings = []
    for solvent in list(SOLVENTS) * 8:
        amine, base = rng.uniform([0.1, 0.1], [0.45, 0.45]).round(2)
        mixture = {"amine": amine, "base": base, "water": round(1 - amine - base, 2)}
        conditions = {
            "temperature": 5 * rng.integers(14, 24 if solvent == "THF" else 28),
            "humidity": rng.integers(30, 71),
        }
        settings.append({"solvent": solvent} | mixture | conditions)
    settings[9]["temperature"] = 130
    return run_all(settings, rng)


if __name__ == "__main__":
    past_runs().to_csv(HERE / "runs.csv", index=False)
