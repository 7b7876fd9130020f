"""Experiments that between them use every stored field.

`python -m tests.ax.cases FOLDER [NAME ...]` saves them. The folders under `fixtures/` were written so, and are never
rewritten: a new format version gets a folder of its own.
"""

import sys
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig, StorageConfig
from ax.storage.sqa_store.db import create_all_tables, get_engine, init_engine_and_session_factory

import causal_botorch as cb
from causal_botorch.ax import (
    attach_samples,
    campaign_from_client,
    causal_generation_strategy,
    complete_trial_with_samples,
    configure_client,
    save_client,
)

ODD = [7, ("IL 1β", 2.5), "null"]
ABC = nx.path_graph("ABC", nx.DiGraph)
PRIOR = cb.Prior(
    weight_mean={(7, ODD[1]): 0.5},
    weight_precision=2.0,
    intercept_mean={"null": 0.1},
    intercept_precision=0.5,
    alpha=3.0,
    beta={7: 0.25},
)
# The problem, acquisition, prior, and the unit of each variable's samples.
CASES = {
    "ball": (cb.Problem(ABC, {"B": 1.0}, space=cb.Ball(2.0, 2)), "auto", "auto", [1e-30, 1, 1e30]),
    "box": (
        cb.Problem(
            nx.path_graph(ODD, nx.DiGraph),
            {ODD[1]: 1.0, "null": -1.0},
            levers={1: {7: 1.0, "null": -0.5}, ("x", 2): {ODD[1]: 2.0}, "open": {}},
            space=cb.Box((0.0, -1.0, 0.0), {1: 2.0, ("x", 2): 1.0, "open": 1.0}, max_active=2),
            n_samples=3,
            scale={"null": 2.0},
            noise_variance={7: 1.0, ODD[1]: 2.0, "null": 0.5},
            learn_effects=True,
        ),
        "civ-ow",
        PRIOR,
        1,
    ),
    "pool": (
        cb.Problem(
            ABC,
            {"C": 1.0},
            levers={"null": {"B": cb.Clamp(0.0)}, "drug": {"A": 1.0}},
            space=cb.Pool([{"null": 1}, {"drug": 0.5}, {"null": 1, "drug": 1}]),
        ),
        "auto",
        "auto",
        1,
    ),
    "unknown": (
        cb.Problem(
            cb.UnknownGraph(["A", "B", "C"], [("A", "B")], [("B", "C")], [["A"], ["C"]], max_parents=1), {"C": 1}
        ),
        "civ",
        "auto",
        1,
    ),
    "own": (cb.Problem(ABC, {"C": 1.0}, n_samples=2, intercept=False), "civ", "paper", 1),
}
VERSION_1 = tuple(CASES)
CASES |= {
    "inputs": (
        cb.Problem(nx.path_graph(["heat", *"ABC"], nx.DiGraph), {"C": 1.0}, ["heat"], cb.Box(150, 200)),
        "auto",
        "auto",
        1,
    ),
    "curved": (
        cb.Problem(ABC, {"C": 1.0}, {"salt": ["A", "C"], "drug": {"B": 1.0}}, cb.Box(0, 1), mechanisms="curved"),
        "civ",
        "auto",
        1,
    ),
    "limits": (
        cb.Problem(
            ABC,
            {"A": [cb.Maximize(), cb.AtMost(9)], "B": [cb.Minimize(0.2), cb.AtLeast(-9)], "C": cb.Between(-9, 9)},
            space=cb.Box([0, 0.1, 0], 2, step={"A": 1, "C": 0.5}, log=["B"]),
        ),
        "random",
        "auto",
        1,
    ),
    "screen": (
        cb.Problem(
            nx.cycle_graph("ABC", nx.DiGraph),
            {"A": 1.0, "C": cb.Change(-1)},
            space=cb.Pool(),
            feedback=True,
            target_samples=30,
        ),
        "auto",
        "auto",
        1,
    ),
    # Its strategy has only the graph, from which this problem is read.
    "graph": (cb.Problem(ABC, {"C": cb.Maximize()}, {"x": ["A"]}, cb.Box({"x": -1}, {"x": 1})), "auto", "auto", 1),
}
VERSION_2 = tuple(CASES)
CASES |= {
    "process": (
        cb.Problem(
            nx.DiGraph([("kind", "A"), ("x", "A"), ("y", "A"), ("damp", "A"), ("A", "B"), ("B", "C")]),
            {"B": cb.Maximize(), "C": [cb.Minimize(), cb.AtMost(99)]},
            ["kind", "x", "y"],
            cb.Box(
                {"x": 0, "y": 0, "damp": 0},
                {"x": 1, "y": 1, "damp": 9},
                None,
                None,
                (),
                {"kind": list("pqr")},
                ["x + y == 1"],
            ),
            mechanisms={"A": cb.GP(None, outliers=False), "B": "linear", "C": cb.Formula("B ** 2")},
            context=["damp"],
            pareto=True,
        ),
        "random",
        "auto",
        1,
    ),
    # Its strategy has only the graph, the mechanisms and the safety.
    "safe_graph": (
        cb.Problem(
            ABC,
            {"C": cb.Maximize(), "B": cb.AtMost(99.0)},
            {"x": ["A"]},
            cb.Box({"x": -1}, {"x": 1}),
            mechanisms={"B": "linear"},
            safety=0.75,
        ),
        "auto",
        "auto",
        1,
    ),
    "holds": (
        cb.Problem(
            ABC,
            {"C": cb.Minimize()},
            {"hold": {"B": cb.Clamp()}, "drug": {"A": 1.0}},
            cb.Box({"hold": 1, "drug": 0}, {"hold": 2, "drug": 1}),
            mechanisms={"C": "features"},
            cost={"hold": 3},
        ),
        "random",
        "auto",
        1,
    ),
}
VERSION_3 = ("box", "process", "safe_graph", "holds")
CASES |= {
    "tuning": (
        cb.Problem(
            nx.DiGraph([("kind", "A"), ("x", "A"), ("y", "A"), ("A", "B"), ("B", "C")]),
            {"C": cb.Minimize()},
            ["kind", "x", "y"],
            cb.Box(0.5, 2, choices={"kind": list("pqr")}, constraints=["x * y <= 3"], when={"x": {"kind": ["q"]}}),
            cost="B",
            trust_graph=True,
            fidelity={"y": 2},
        ),
        "random",
        "auto",
        1,
    ),
    # Its strategy has no graph at all.
    "no_graph": (
        cb.Problem(
            cb.UnknownGraph(["x", *"CAB"]),
            {"C": cb.Maximize()},
            ["x"],
            cb.Box({"x": -1}, {"x": 1}, constraints=["x * x <= 0.81"]),
            cost=cb.Formula("2 + x"),
        ),
        "auto",
        "auto",
        1,
    ),
}
VERSION_4 = ("box", "tuning", "no_graph")
CONTROL_ROWS, TRIAL_ROWS = 6, 2
BLOCKS = {"screen": ("plate", 1)}
PLAIN = {"a": (1 / 3, 0.7), "b": 2 / 3, "c": -1 / 7}


def samples(name, n):
    """Numbers with all their digits that need no generator, and one gap."""
    problem, _, _, units = CASES[name]
    values = ((np.arange(1, 3 * n + 1) ** 2 * 37 % 101) / 29 - 1.7).reshape(n, 3) * units
    values[3:4, 2] = np.nan
    return pd.DataFrame(values, columns=pd.Index(problem.variables, tupleize_cols=False))


def build(name, storage=None, seed=5):
    """Two trials with samples, a third with samples or plain results, a failed one and an open one."""
    client, (problem, acquisition, prior, _) = Client(storage_config=storage), CASES[name]
    if name == "own":
        doses = [RangeParameterConfig(dose, (-0.5, 2.0), "float") for dose in ("x", "y")]
        client.configure_experiment(doses, ["x + y <= 0.5"], name=name)
        client.configure_optimization("-loss")
        names = {"parameters": {"x": "A", "y": "B"}, "metrics": {"a": "A", "b": "B", "c": "C"}, "distance": "loss"}
        client.set_generation_strategy(causal_generation_strategy(problem, acquisition, prior, seed, **names))
    elif name == "no_graph":
        client.configure_experiment([RangeParameterConfig("x", (-1.0, 1.0), "float")], name=name)
        client.configure_optimization("C")
        client.configure_tracking_metrics(["A", "B"])
        options = {"constraints": problem.space.constraints, "cost": problem.cost}
        client.set_generation_strategy(causal_generation_strategy(seed=seed, **options))
    elif name.endswith("graph"):
        is_safe = name == "safe_graph"
        options = {"mechanisms": problem.mechanisms, "safety": problem.safety}
        client.configure_experiment([RangeParameterConfig("x", (-1.0, 1.0), "float")], name=name)
        client.configure_optimization("C", ["B <= 99"] if is_safe else None)
        client.set_generation_strategy(
            causal_generation_strategy(nx.path_graph("xABC", nx.DiGraph), seed=seed, **options)
        )
    else:
        configure_client(client, problem, acquisition, prior, seed, name=name)
    with warnings.catch_warnings(action="ignore", category=cb.CausalBotorchWarning):
        attach_samples(client, start(name), samples(name, CONTROL_ROWS), block=BLOCKS.get(name))
        first, second, failed, _ = client.get_next_trials(4)
        if name == "own":
            client.complete_trial(second, PLAIN)
        else:
            complete_trial_with_samples(client, second, samples(name, TRIAL_ROWS))
        complete_trial_with_samples(client, first, samples(name, 5))
        campaign_from_client(client)
        complete_trial_with_samples(client, first, samples(name, TRIAL_ROWS), replace=True)
    client.mark_trial_failed(failed)
    return client


def start(name):
    """The first trial's setting, which in two cases no arm can express."""
    starts = {"pool": {"drug": 1 / 3}, "own": {"C": 0.25}, "inputs": {"heat": 160.0}, "graph": {"x": 0.5}}
    starts |= {"safe_graph": {"x": 0.5}, "process": {"kind": "q", "x": 0.25, "y": 0.75, "damp": 4.0}}
    starts |= {"tuning": {"kind": "p", "y": 1.25}, "no_graph": {"x": 0.5}}
    return starts.get(name, {})


def database(path):
    storage = StorageConfig(url=f"sqlite:///{path}")
    init_engine_and_session_factory(url=storage.url, force_init=True)
    create_all_tables(get_engine())
    return storage


def save_all(folder, names=CASES, **options):
    storage = database(folder / "experiments.db")
    clients = {name: build(name, storage, **options) for name in names}
    for name, client in clients.items():
        save_client(client, folder / f"{name}.json")
    get_engine().dispose()
    return clients


def verdicts(client):
    """What a user would ask after a load, in an order that gives Ax no chance to refit first."""
    with warnings.catch_warnings(action="ignore", category=cb.CausalBotorchWarning):
        found = [client.predict([client._experiment.trials[1].arm.parameters]), client.get_best_parameterization()]
        campaign = campaign_from_client(client)
        found[0] = sorted(found[0][0].items())
        found += [[(setting, rows.to_numpy().tolist()) for setting, rows in campaign.observations]]
        return repr([*found, campaign.seed, campaign.recommend().setting, client.get_next_trials(1)])


if __name__ == "__main__":
    save_all(Path(sys.argv[1]), sys.argv[2:] or CASES)
