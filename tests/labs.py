"""Small curved systems, and campaigns on them."""

import networkx as nx
import numpy as np
import pandas as pd
from scipy.stats import qmc

import causal_botorch as cb

BEST = {"heat": 180.0, "passes": 2.0}


def reactor(setting, n=1, *, seed=0, noise=0.01):
    errors = noise * np.random.default_rng(seed).normal(size=(2, n))
    conversion = 1 - np.exp(-setting["passes"] * 0.5 * 2 ** ((setting["heat"] - 175) / 15)) + errors[0]
    return pd.DataFrame({"conversion": conversion, "tar": conversion * ((setting["heat"] - 140) / 60) ** 2 + errors[1]})


def reactor_problem(**options):
    graph = nx.DiGraph([("heat", "conversion"), ("passes", "conversion"), ("conversion", "tar"), ("heat", "tar")])
    target, space = reactor(BEST, noise=0).iloc[0], cb.Box([150, 1], [200, 5])
    return cb.Problem(graph, target, ["heat", "passes"], **{"space": space, "n_samples": 4} | options)


def saturating(setting, n=1, *, seed=0, noise=0.05):
    """The label is right, and only the middle mechanism is curved."""
    errors = noise * np.random.default_rng(seed).normal(size=(3, n))
    a = 2 * setting.get("x", 0) + errors[0]
    b = 2 * np.tanh(a + 0.3) + errors[1]
    return pd.DataFrame({"a": a, "b": b, "c": errors[2] - b})


def saturating_problem(**options):
    graph, target = nx.path_graph("abc", nx.DiGraph), saturating({"x": 0.3}, noise=0).iloc[0]
    return cb.Problem(graph, target, {"x": {"a": 2.0}}, **{"space": cb.Box(-1, 1), "n_samples": 10} | options)


def run(campaign, lab, steps):
    for step in range(steps):
        (setting,) = campaign.suggest()
        campaign.observe(setting, lab(setting, campaign.problem.n_samples, seed=step))
    return campaign


def explored(problem, lab, count, acquisition="auto"):
    """A campaign after experiments that are spread over its box."""
    campaign, levers = cb.Campaign(problem, acquisition, seed=0), list(problem.levers)
    points = qmc.scale(qmc.Halton(len(levers), seed=0).random(count), problem.space.lower, problem.space.upper)
    for step, point in enumerate(points):
        setting = dict(zip(levers, point, strict=True))
        campaign.observe(setting, lab(setting, problem.n_samples, seed=step))
    return campaign
