"""Mechanisms that the user gives: formulas, and their own BoTorch models."""

import math

import networkx as nx
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Normalize

import causal_botorch as cb
from causal_botorch.definition.arithmetic import substituted

GRAPH = nx.DiGraph([("heat", "tar (g)"), ("time", "y"), ("heat", "y"), ("tar (g)", "y")])


def problem(mechanism):
    return cb.Problem(GRAPH, {"y": cb.Maximize()}, ["time", "heat"], cb.Box(1, 2), mechanisms={"y": mechanism})


def observed(campaign, n=6):
    for k in range(n):
        heat, time = 1 + k / 5, 1 + (3 * k % 5) / 4
        campaign.observe({"heat": heat, "time": time}, {"tar (g)": 10 * heat, "y": 10 * heat + time})
    return campaign


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("40 * heat - 3 * `tar (g)` / time", 40 * 1.5 - 3 * 15 / 2),
        ("-heat ** 2 + 1e-1 * pi", -2.25 + 0.1 * math.pi),
        ("max(heat, time, 0) * exp(-sqrt(time)) + log10(100)", 2 * math.exp(-(2**0.5)) + 2),
    ],
)
def test_a_formula_is_exact_and_needs_no_measurements(text, expected):
    mechanisms = {"y": cb.Formula(text), "tar (g)": cb.Formula("10 * heat")}
    model = cb.DAGGPModel(GRAPH, levers=["time", "heat"], mechanisms=mechanisms)
    posterior = model.posterior(torch.tensor([[2.0, 1.5]], dtype=torch.float64))
    assert posterior.mean[0, 1].item() == pytest.approx(expected) and posterior.variance.max() < 1e-20


def test_a_name_that_is_a_keyword_of_python_needs_no_backticks():
    graph = nx.DiGraph([("in", "yield"), ("yield", "profit")])
    mechanisms = {"yield": cb.Formula("3 * in"), "profit": cb.Formula("yield - 1")}
    model = cb.DAGGPModel(graph, levers=["in"], mechanisms=mechanisms)
    assert model.posterior(torch.tensor([[2.0]], dtype=torch.float64)).mean.tolist() == [[6, 5]]


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "heat.real",
        "heat[0]",
        "heat if time else 1",
        "heat >",
        "",
        "open(heat)",
        "(" * 300 + "1" + ")" * 300,
        "1+" * 9000 + "1",
        3,
    ],
    ids=lambda text: str(text)[:20],
)
def test_what_is_not_arithmetic_is_refused(text):
    with pytest.raises(cb.InputError, match="[Ff]ormula"):
        cb.Formula(text)


def test_an_unknown_name_is_refused_when_the_problem_is_made():
    with pytest.raises(cb.InputError, match="formula of 'y' names 'haet'.*Did you mean 'heat'"):
        problem(cb.Formula("2 * haet"))


def test_a_network_of_formulas_alone_is_sure_of_its_optimum():
    mechanisms = {"y": cb.Formula("`tar (g)` - time"), "tar (g)": cb.Formula("-(heat - 1.25) ** 2")}
    problem = cb.Problem(GRAPH, {"y": cb.Maximize()}, ["time", "heat"], cb.Box(1, 2), mechanisms=mechanisms)
    assert cb.Campaign(problem).recommend().doses["dose"].tolist() == pytest.approx([1, 1.25], abs=1e-4)


def test_names_can_be_replaced():
    renamed = cb.Formula(substituted("exp(e1) * 1e1 + `e1` - exp", {"e1": "`a b`", "exp": "`x`"}))
    assert renamed.text == "exp(`a b`) * 1e1 + `a b` - `x`"


def test_a_formula_that_its_measurements_contradict_is_named():
    assert observed(cb.Campaign(problem(cb.Formula("`tar (g)` + time")))).check().warnings == []
    with pytest.warns(cb.CausalBotorchWarning, match="formula of 'y' misses its measured values"):
        observed(cb.Campaign(problem(cb.Formula("2 * `tar (g)` + time")))).check()


def test_a_users_model_gets_the_parents_and_then_the_inputs_in_the_graphs_order():
    calls = []

    def make_model(X, Y, Yvar):
        calls.append((X, Y, Yvar))
        return GenericDeterministicModel(lambda X: X[..., :1] + X[..., 2:])

    campaign = observed(cb.Campaign(problem(make_model), seed=0))
    assert campaign.recommend().setting == pytest.approx({"time": 2, "heat": 2}, abs=1e-3)
    X, Y, Yvar = calls[0]
    assert X[1].tolist() == [12.0, 1.2, 1.75] and Y[1].tolist() == [13.75] and Yvar is None
    table = campaign.check().variables
    assert table["mechanism"].tolist() == ["gp", "custom"] and table["r2"]["y"] == pytest.approx(1)


@pytest.mark.parametrize("make_model", [lambda X, Y, Yvar: 1 / 0, lambda X, Y, Yvar: SingleTaskGP(X / 20, X)])
@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.BotorchWarning")
def test_a_model_that_fails_is_reported_with_its_variable_and_the_data_are_kept(make_model):
    campaign = observed(cb.Campaign(problem(make_model)))
    with pytest.raises(cb.InputError, match="The model of 'y' could not be fitted"):
        campaign.recommend()
    assert cb.Campaign(problem("auto"), dataset=campaign.dataset).n_samples == 6


def known(X, Y, Yvar):
    return GenericDeterministicModel(lambda X: X[..., :1].log() + X[..., 1:2])


def stock(X, Y, Yvar):
    return SingleTaskGP(X, Y, input_transform=Normalize(X.shape[-1]))


def standardized(X, Y, Yvar):
    return GenericDeterministicModel(lambda X: Y.mean() + Y.std() * X[..., :1])


def with_few_results(mechanism, results):
    X = torch.linspace(1, 2, 6, dtype=torch.float64)[:, None].expand(-1, 2)
    # The parent's range of interest reaches below zero, where the logarithm is not defined.
    tar = X[:, 0] ** 6
    Y = torch.stack([tar, tar.log() + X[:, 0]], -1)
    train_Y = Y.clone()
    train_Y[results:, 1] = torch.nan
    return cb.DAGGPModel(GRAPH, X, train_Y, ["time", "heat"], mechanisms={"y": mechanism}), X, Y


@pytest.mark.parametrize("results", [0, 1, 6])
def test_a_model_that_needs_no_data_is_used_without_them(results):
    model, X, Y = with_few_results(known, results)
    assert model.posterior(X[3:]).mean[:, 1].tolist() == pytest.approx(Y[3:, 1].tolist(), abs=0.05)
    drawn, _ = model.beliefs[0][1].draw(X.new_zeros(1, model.beliefs[0][1].draw_size))
    assert drawn(X[3:])[0, :, 1].tolist() == pytest.approx(Y[3:, 1].tolist(), abs=0.05)


@pytest.mark.parametrize(("mechanism", "results"), [(stock, 0), (standardized, 0), (standardized, 1)])
def test_a_process_that_stands_in_for_the_model_of_an_unmeasured_variable_is_named(mechanism, results):
    model, X, _ = with_few_results(mechanism, results)
    with pytest.warns(cb.CausalBotorchWarning, match="Your model of 'y' is not in use"):
        assert model.posterior(X).mean.isfinite().all()


@pytest.mark.parametrize("mechanism", [stock, standardized])
def test_a_campaigns_first_steps_give_no_warning(mechanism):
    campaign = cb.Campaign(problem(mechanism), seed=0)
    for _ in range(3):
        [setting] = campaign.suggest()
        assert campaign.predict(setting).notna().all(axis=None)
        campaign.observe(setting, {"tar (g)": 10 * setting["heat"], "y": 10 * setting["heat"] + setting["time"]})


@pytest.mark.parametrize(
    ("mechanisms", "cause"),
    [
        ({"heat": "linear"}, "'heat', which is an input"),
        ({"Y": "linear"}, "Did you mean 'y'"),
        ({"y": cb.GP}, "Pass an instance"),
        ({"y": 3}, "mechanism of 'y' must be"),
    ],
)
def test_bad_mechanisms_name_their_cause(mechanisms, cause):
    with pytest.raises(cb.InputError, match=cause):
        cb.Problem(GRAPH, {"y": 1}, ["time", "heat"], mechanisms=mechanisms)
