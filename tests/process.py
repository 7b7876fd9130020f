"""A small process with a choice, a mixture, steps and a context."""

import networkx as nx
import numpy as np
import pandas as pd

import causal_botorch as cb

GRAPH = nx.DiGraph([*((name, "y") for name in ("solvent", "a", "b", "c", "heat", "humidity")), ("heat", "z")])
LEVERS = ["solvent", "a", "b", "c", "heat"]
SOLVENTS = {"THF": 0.0, "MeCN": 1.0, "toluene": -1.0}
BOUNDS = {"a": 0, "b": 0, "c": 0, "heat": 60}, {"a": 1, "b": 1, "c": 1, "heat": 140}
SPACE = cb.Box(*BOUNDS, step={"heat": 5}, choices={"solvent": list(SOLVENTS)}, constraints=["a + b + c == 1"])
TARGET = {"y": cb.Maximize(), "z": cb.AtMost(1.25)}


def truth(solvent, a, b, c, heat, humidity):
    return {"y": SOLVENTS[solvent] + a - b - ((heat - 50 - humidity) / 30) ** 2, "z": heat / 100}


def problem(**options):
    return cb.Problem(GRAPH, **{"target": TARGET, "levers": LEVERS, "space": SPACE, "context": ["humidity"]} | options)


def runs(n=24):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.dirichlet(np.ones(3), n).round(3), columns=list("abc"))
    table.insert(0, "solvent", np.resize(list(SOLVENTS), n))
    table = table.assign(heat=5.0 * rng.integers(12, 29, n), humidity=rng.uniform(30, 70, n).round(1))
    return table.join(pd.DataFrame([truth(**row) for row in table.to_dict("records")]).round(4))


def campaign(**options):
    result = cb.Campaign(problem(**options), seed=0)
    result.observe_table(runs())
    return result
