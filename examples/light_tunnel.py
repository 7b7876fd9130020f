"""Steer the light tunnel of Gamella, Peters and Bühlmann to a target reading. It needs the `benchmark` extra.

Nothing is said of what the levers do. The polarisers act by Malus's law, which no straight line fits.
"""

import networkx as nx
import numpy as np

import causal_botorch as cb
from causal_botorch.benchmark import get_suite

(task,) = get_suite("outside", cases=["light-tunnel"], systems=1).cases["light-tunnel"]
tunnel, target, scale = task.system, task.problem.target, task.problem.scale

sensors = nx.empty_graph(target, nx.DiGraph)
levers = {name: {} for name in ("red", "green", "blue", "pol_1", "pol_2")}
campaign = cb.Campaign(cb.Problem(sensors, target, levers, cb.Box(-1, 1), n_samples=10, scale=scale), seed=0)

rng = np.random.default_rng(0)
for _ in range(40):
    [setting] = campaign.suggest()
    campaign.observe(setting, tunnel.sample(setting, 10, seed=rng))
    best = campaign.recommend()
    if best.probability_within(0.1) > 0.9:
        break

reached = tunnel.mean(best.setting)
true = np.linalg.norm([(reached[name] - target[name]) / scale[name] for name in target])
print(f"The model is {campaign.mechanisms}. {campaign.mechanisms_reason}")
print(best.doses.round(2))
print(
    f"After {len(campaign.observations)} experiments, expected {best.expected_distance:.3f} away, and truly {true:.3f}."
)
