"""Mechanisms, standard errors, failed trials and awkward spaces, through Ax's one line."""

from collections import Counter

import networkx as nx
import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from scipy.stats import qmc

import causal_botorch as cb
from causal_botorch.ax import campaign_from_client, causal_generation_strategy, recommended_parameters, save_client

CHAIN = nx.DiGraph([("a", "m"), ("b", "m"), ("m", "y"), ("b", "y")])


def client_of(graph, parameters="ab", constraints=None, **options):
    configs = [RangeParameterConfig(one, (0.0, 1.0), "float") if isinstance(one, str) else one for one in parameters]
    client = Client()
    client.configure_experiment(configs, parameter_constraints=constraints)
    client.configure_optimization("y")
    client.set_generation_strategy(causal_generation_strategy(graph, seed=0, **options))
    return client


@pytest.mark.slow
def test_mechanisms_are_used_and_stored(tmp_path):
    mechanisms = {"m": cb.GP("log", outliers=False), "y": cb.Formula("m - 2 * b")}
    client = client_of(CHAIN, mechanisms=mechanisms)
    for a, b in qmc.LatinHypercube(2, seed=0).random(8).tolist():
        client.complete_trial(client.attach_trial({"a": a, "b": b}), {"m": 1 + a + b})
    save_client(client, tmp_path / "client.json")
    loaded = Client.load_from_json_file(str(tmp_path / "client.json"))
    assert campaign_from_client(loaded).problem.mechanisms == mechanisms
    assert recommended_parameters(loaded) == recommended_parameters(client) == pytest.approx({"a": 1, "b": 0})


def test_a_formula_names_nodes_where_the_parameters_have_other_names():
    client = Client()
    client.configure_experiment([RangeParameterConfig(name, (0.0, 1.0), "float") for name in ("a", "flow")])
    client.configure_optimization("y")
    mechanisms = {"m": cb.Formula("a + b"), "y": cb.Formula("m - 2 * b")}
    client.set_generation_strategy(causal_generation_strategy(CHAIN, parameters={"flow": "b"}, mechanisms=mechanisms))
    assert recommended_parameters(client) == pytest.approx({"a": 1, "flow": 0})
    with pytest.raises(cb.InputError, match="formula of 'y' names 'a'"):
        causal_generation_strategy(CHAIN, mechanisms={"y": cb.Formula("a")})


@pytest.mark.filterwarnings("ignore:.*is missing")
def test_a_users_model_cannot_be_stored_and_axs_own_save_still_keeps_the_data(tmp_path):
    def make_model(X, Y, Yvar):
        raise AssertionError

    client = client_of(CHAIN, mechanisms={"y": make_model})
    client.complete_trial(client.attach_trial({"a": 0.5, "b": 0.5}), {"m": 1.0, "y": 2.0})
    with pytest.raises(cb.InputError, match="mechanism of 'y' cannot be stored: 'make_model'"):
        save_client(client, tmp_path / "client.json")
    client.save_to_json_file(str(tmp_path / "client.json"))
    campaign = campaign_from_client(Client.load_from_json_file(str(tmp_path / "client.json")))
    assert campaign.n_samples == 1
    with pytest.raises(cb.InputError, match="mechanism of 'y' was .*make_model, which cannot be stored"):
        campaign.recommend()


@pytest.mark.slow
def test_a_result_with_a_huge_standard_error_does_not_overturn_precise_ones():
    client = client_of(nx.DiGraph([("a", "y")]), "a", mechanisms=cb.GP(outliers=False))
    for a in (k / 8 for k in range(9)):
        client.complete_trial(client.attach_trial({"a": a}), {"y": (1 - 4 * (a - 0.3) ** 2, 0.01)})
    client.complete_trial(client.attach_trial({"a": 0.9}), {"y": (2.0, 3.0)})
    assert recommended_parameters(client)["a"] == pytest.approx(0.3, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("mark", ["mark_trial_failed", "mark_trial_abandoned"])
def test_trials_that_gave_nothing_teach_where_not_to_go(mark):
    client = client_of(nx.DiGraph([("a", "y"), ("b", "y")]))
    for a, b in qmc.LatinHypercube(2, seed=0).random(20).tolist():
        index = client.attach_trial({"a": a, "b": b})
        getattr(client, mark)(index) if a > 0.7 else client.complete_trial(index, {"y": a - (b - 0.5) ** 2})
    assert 0.5 < recommended_parameters(client)["a"] < 0.72
    assert next(iter(client.get_next_trials(1).values()))["a"] < 0.78
    assert len(campaign_from_client(client).dataset.failures) == 6


@pytest.mark.slow
def test_the_first_trials_and_a_snapshots_suggestions_fill_the_inside_of_a_mixture():
    names = "abcde"
    client = client_of(nx.DiGraph((name, "y") for name in names), names, [" + ".join(names) + " <= 1"])
    for settings in (campaign_from_client(client).suggest(8), client.get_next_trials(8).values()):
        remainders = sorted(1 - sum(setting.values()) for setting in settings)
        assert remainders[0] > 0 and remainders[4] > 0.04 and remainders[-1] > 0.25


@pytest.mark.slow
def test_the_first_trials_are_few_and_balanced_over_choices():
    sizes = {"ligand": 12, "base": 3}
    choices = [
        ChoiceParameterConfig(k, [f"{k}{i}" for i in range(n)], "str", is_ordered=False) for k, n in sizes.items()
    ]
    graph, arms = nx.DiGraph((name, "y") for name in ("ligand", "base", "a")), []
    for sign in (1, -1):
        client = client_of(graph, [*choices, "a"])
        first = client.get_next_trials(7)
        for index, arm in first.items():
            client.complete_trial(index, {"y": sign * arm["a"]})
        arms.append(next(iter(client.get_next_trials(1).values())))
    assert len({arm["ligand"] for arm in first.values()}) == 7
    assert sorted(Counter(arm["base"] for arm in first.values()).values()) == [2, 2, 3]
    assert arms[0]["a"] > 0.9 > 0.1 > arms[1]["a"]
