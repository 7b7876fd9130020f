import networkx as nx
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import causal_botorch as cb


def test_samples_have_the_moments_of_the_equations():
    graph = nx.DiGraph([("a", "b", {"weight": 2.0})])
    levers = {"push": {"a": 0.5}, "hold": {"b": cb.Clamp(7.0)}}
    system = cb.LinearGaussianSystem(graph, noise_variance=[1, 0.5], intercept={"b": 3}, levers=levers, seed=0)
    assert system.mean({"push": 2}).to_dict() == {"a": 1, "b": 5}
    for rows in (system.sample({"push": 2}, 20_000).to_numpy(), system(torch.tensor([[2.0, 0]] * 20_000)).numpy()):
        assert_allclose(rows.mean(0), [1, 5], atol=0.05)
        assert_allclose(np.cov(rows.T), [[1, 2], [2, 4.5]], rtol=0.04)
    assert (system.sample({"hold": 1}, 3)["b"] == 7).all()


@pytest.mark.parametrize(("options", "edges"), [({}, 45), ({"kind": "path"}, 9), ({"edge_probability": 0}, 0)])
def test_the_papers_generator(options, edges):
    system = cb.LinearGaussianSystem.random(10, seed=0, **options)
    B, noise = nx.to_numpy_array(system.graph).T, np.array(list(system.noise_variance.values()))
    assert system.graph.number_of_edges() == edges
    assert_allclose(np.square(np.linalg.inv(np.eye(10) - B)) @ noise, 1)
    drawn = np.abs(B * np.sqrt(noise / noise[:, None]))[B != 0]
    assert ((drawn >= 0.25) & (drawn <= 1)).all()
    assert system.sample({}, 2).equals(cb.LinearGaussianSystem.random(10, seed=0, **options).sample({}, 2))


def test_a_random_setting_has_its_size_and_place():
    system = cb.LinearGaussianSystem.random(6, seed=0)
    setting = system.random_setting(2, radius=3, downstream=True, seed=0)
    assert set(setting) == set(list(nx.topological_sort(system.graph))[-2:])
    assert_allclose(np.linalg.norm(list(setting.values())), 3)


def test_an_edge_needs_a_weight():
    with pytest.raises(cb.InputError, match="weight of 'a' -> 'b'"):
        cb.LinearGaussianSystem(nx.DiGraph([("a", "b")]))
