"""A box's constraints in Ax's search space."""

import networkx as nx
import pytest
from ax.adapter.registry import Generators
from ax.api.client import Client

import causal_botorch as cb
from causal_botorch.ax import campaign_from_client, configure_client

from . import lab

pytestmark = lab.quiet_ax


def configured(names, constraints, **options):
    graph = nx.DiGraph((name, "y") for name in names)
    space = cb.Box(0.1, 1, constraints=constraints, **options)
    problem = cb.Problem(graph, {"y": cb.Maximize()}, list(names), space, mechanisms="linear")
    client = Client()
    configure_client(client, problem, seed=0)
    return client, problem


def test_ax_knows_the_constraints_and_the_suggestions_stay_the_same(tmp_path):
    client, problem = configured("abc", ["a + b + c == 1", "a / 3 >= b - 0.1"])
    client.save_to_json_file(str(tmp_path / "client.json"))
    client = Client.load_from_json_file(str(tmp_path / "client.json"))
    assert campaign_from_client(client).problem == problem
    arms = list(client.get_next_trials(3).values())
    assert arms == cb.Campaign(problem, seed=0).suggest(3)
    assert all(map(client._experiment.search_space.check_membership, arms))
    for arm in Generators.SOBOL(experiment=client._experiment, seed=0).gen(2).arms:
        a, b, c = map(arm.parameters.get, "abc")
        assert a + b + c == pytest.approx(1) and a / 3 >= b - 0.1 - 1e-6
    with pytest.raises(ValueError, match="violated"):
        client.attach_trial({"a": 0.2, "b": 0.6, "c": 0.2})


def test_an_equality_among_steps_is_not_copied():
    client, _ = configured("abc", ["a + b + c == 1"], step={"a": 0.1})
    assert client._experiment.search_space.parameter_constraints == []


@pytest.mark.parametrize(("name", "options"), [("flow rate", {}), ("E", {}), ("lambda", {}), ("x", {"log": ["x"]})])
def test_what_ax_cannot_express_is_kept_all_the_same(name, options):
    client, _ = configured([name, "b", "c"], [f"`{name}` + b <= 0.5", "b <= c"], **options)
    [copied] = client._experiment.search_space.parameter_constraints
    assert (copied.constraint_dict, copied.bound) == ({"b": 1, "c": -1}, 0)
    assert all(arm[name] + arm["b"] <= 0.5 + 1e-9 for arm in client.get_next_trials(2).values())
