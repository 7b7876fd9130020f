import networkx as nx
import pytest

import causal_botorch as cb

NAMES = ["<b>", "$x$", "[red]", "$\\nope{$", "TNFα\x1b"]


def screen(names=NAMES, *, unknown=False, **options):
    """A chain with one lever a variable, whose first lever does half of what its label says."""
    graph = nx.path_graph(names, nx.DiGraph)
    nx.set_edge_attributes(graph, dict(zip(graph.edges, [0.8, -0.7] * len(names), strict=False)), "weight")
    labels = {name: {name: -2.0} for name in names}
    system = cb.LinearGaussianSystem(graph, noise_variance=0.1, levers=labels | {names[0]: {names[0]: -1.0}}, seed=0)
    problem = cb.Problem(
        cb.UnknownGraph(names) if unknown else graph,
        **{"target": system.mean({names[1]: 1}), "levers": labels, "space": cb.Pool()} | options,
    )
    campaign = cb.Campaign(problem, seed=0)
    for setting in [{}, {names[0]: 1}, {names[1]: 1}]:
        campaign.observe(setting, system.sample(setting, 40))
    return campaign


@pytest.fixture(scope="session")
def campaign():
    return screen()
