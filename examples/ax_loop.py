"""Steer a simulated system to a target mean with an ordinary Ax loop."""

from ax.api.client import Client

import causal_botorch as cb
from causal_botorch.ax import attach_samples, campaign_from_client, complete_trial_with_samples, configure_client

# Stands in for the lab. The target is what two hidden shifts give.
system = cb.LinearGaussianSystem.random(6, seed=0)
hidden = system.random_setting(2, radius=2.0, seed=0)
problem = cb.Problem(system.graph, target=system.mean(hidden), space=cb.Ball(2.0), n_samples=10)

client = Client()
configure_client(client, problem, seed=0)
attach_samples(client, {}, system.sample({}, 20))
for _ in range(4):
    for index, setting in client.get_next_trials(max_trials=2).items():
        complete_trial_with_samples(client, index, system.sample(setting, 10))

best = campaign_from_client(client).recommend()
print(best.doses.assign(hidden=hidden).fillna(0.0).round(2))
print(f"Expected distance to the target: {best.expected_distance:.2f}")
