"""Sobol, then CIV, then Ax's stock Gaussian process, in one generation strategy."""

from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials

import causal_botorch as cb
from causal_botorch.ax import (
    campaign_from_client,
    causal_generation_node,
    complete_trial_with_samples,
    configure_client,
)

system = cb.LinearGaussianSystem.random(3, seed=0)  # stands in for the lab
# Stock nodes know only the parameters' bounds. This is the largest box inside the unit ball.
reach = 1 / 3**0.5
problem = cb.Problem(system.graph, system.mean({"x0": 0.4, "x2": -0.3}), space=cb.Box(-reach, reach), n_samples=100)

sobol = GeneratorSpec(Generators.SOBOL, generator_kwargs={"seed": 0})
# Without this option Ax fits a Gaussian process to every variable's metric as well.
gp = GeneratorSpec(Generators.BOTORCH_MODULAR, generator_kwargs={"fit_tracking_metrics": False})
nodes = [
    GenerationNode("Sobol", [sobol], transition_criteria=[MinTrials(2, transition_to="CIV")]),
    causal_generation_node(problem, "civ", seed=0, name="CIV", transition_criteria=[MinTrials(4, transition_to="GP")]),
    GenerationNode("GP", [gp]),
]

client = Client(random_seed=0)
configure_client(client, problem)
client.set_generation_strategy(GenerationStrategy(name="Sobol+CIV+GP", nodes=nodes))
for _ in range(7):
    for index, setting in client.get_next_trials(max_trials=1).items():
        complete_trial_with_samples(client, index, system.sample(setting, 100))

print(client.summarize()[["generation_node", "distance", "x0", "x1", "x2"]].round(2))
print(campaign_from_client(client).recommend())
