"""Small scenarios, and a method that costs nothing."""

from types import SimpleNamespace

import networkx as nx

import causal_botorch as cb
from causal_botorch.benchmark import Scenario, Suite


def chain(weight=2.0, **options):
    system = cb.LinearGaussianSystem(nx.DiGraph([("a", "b", {"weight": weight})]), noise_variance=[1.0, 0.25])
    optimum = {"a": 0.6, "b": -0.8}
    return Scenario(system, cb.Problem(system.graph, system.mean(optimum), intercept=False, **options), optimum=optimum)


def suite(methods, **options):
    return Suite("small", {"chain": [chain(), chain(0.5)]}, methods, **{"runs": 2, "steps": 3} | options)


class Scripted:
    """Suggests one setting, recommends those of a list in turn, and keeps what it was shown."""

    def __init__(self, problem, seed, *, suggestion=None, recommendations=({},), log=None):
        self.suggestion, self.recommendations = suggestion or {}, list(recommendations)
        self.seen = []
        if log is not None:
            log.append(SimpleNamespace(problem=problem, seen=self.seen))

    def observe(self, setting, samples):
        self.seen.append((setting, samples))

    def suggest(self):
        return [self.suggestion]

    def recommend(self):
        self.recommendations.append(self.recommendations.pop(0))
        return SimpleNamespace(setting=self.recommendations[-1])
