import copy
import io
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import causal_botorch as cb
from causal_botorch.models import propagation
from causal_botorch.models.linear import structure

from ...reference import Reference, T, pair, random_data, random_graph, regress


def summary(model, X):
    posterior = model.posterior(X)
    return torch.cat([posterior.mean.flatten(), posterior.variance.flatten(), model.noise_variance]).numpy()


def test_weights_agree_with_the_authors_code(data_dir):
    for case in json.loads((data_dir / "reference_values.json").read_text()):
        graph = nx.empty_graph(case["variables"], nx.DiGraph)
        graph.add_edges_from(case["edges"])
        options = {"noise_variance": case["noise_variance"], "prior": "paper", "intercept": False}
        model = cb.DAGBLRModel(graph, T(case["train_X"]), T(case["train_Y"]), **options)
        assert_allclose(model.weight_mean, case["expected"]["weight_mean"], atol=1e-9, rtol=0)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("n", [1, 3, 30])
def test_posterior_is_a_direct_regression(intercept, n):
    model, reference, rng = pair(n, p=6, n=n, intercept=intercept)
    assert_allclose(model.weight_mean, reference.B, atol=1e-11)
    assert_allclose(model.intercept_mean, reference.c, atol=1e-11)
    assert_allclose(model.noise_variance, [fit.beta / (fit.alpha - 1) for fit in reference.fits])
    x = rng.normal(size=6)
    assert_allclose(model.posterior(T([x])).mean[0], reference.mean(x), atol=1e-11)


def test_many_blocks_and_stages_give_the_same_model(monkeypatch):
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 14)
    X, Y = map(T, random_data(rng, graph, 20))
    whole = cb.DAGBLRModel(graph, X, Y, learn_effects=True)
    monkeypatch.setattr(structure, "_FREE_PADDING", 0)
    monkeypatch.setattr(propagation, "_DENSE_STAGE", 4)
    split = cb.DAGBLRModel(graph, X, Y, learn_effects=True)
    assert len(split._fit.structure.bundles) > 2 and len(split._fit.structure.stages) > 2
    assert_allclose(summary(split, X[:2]), summary(whole, X[:2]), rtol=1e-9)
    empty = cb.DAGBLRModel(graph, learn_effects=True)
    empty.load_state_dict(whole.state_dict())
    assert_allclose(summary(empty, X[:2]), summary(whole, X[:2]), rtol=1e-9)


def test_a_users_prior_is_used_as_given():
    rng = np.random.default_rng(0)
    graph = nx.DiGraph([("a", "c"), ("b", "c")])
    X, Y = rng.normal(size=(2, 7, 3))
    prior = cb.Prior(
        weight_mean={("a", "c"): 0.8},
        weight_precision={("b", "c"): 4.0},
        intercept_mean=1.5,
        intercept_precision={"c": 0.3},
        alpha=3.0,
        beta=0.7,
    )
    model = cb.DAGBLRModel(graph, T(X), T(Y), prior=prior)
    F = np.c_[np.ones(7), Y[:, [0, 2]]]
    m, _, alpha, beta = regress(F, Y[:, 1] - X[:, 1], np.diag([0.3, 1, 4]), np.array([1.5, 0.8, 0]), 3.0, 0.7)
    assert_allclose([model.intercept_mean[1], *model.weight_mean[1, [0, 2]]], m)
    assert_allclose(model.noise_variance[1], beta / (alpha - 1))


def test_auto_prior_is_a_weak_ridge_on_standardized_weights():
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(6, 2)) * [30, 0.1] + [5, -2]
    model = cb.DAGBLRModel(nx.DiGraph([(0, 1)]), torch.zeros(6, 2), T(Y))
    x, y = (Y - Y.mean(0)).T
    m, _, alpha, beta = regress(x[:, None], y, np.array([[0.02 * x.var()]]), beta=(0.01 + 1 / 36) * y.var())
    assert_allclose([model.weight_mean[1, 0], model.noise_variance[1]], [m[0], beta / (alpha - 1)])


def test_one_sample_leaves_the_mean_in_doubt():
    model = cb.DAGBLRModel(nx.empty_graph(1, nx.DiGraph), T([[0]]), T([[3]]))
    assert_allclose(model.posterior(T([[0]])).variance, 1.01 * 9 / 1.5, rtol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_order_and_grouping_of_updates_change_nothing(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, 5)
    X, Y = map(T, random_data(rng, graph, 14))
    X[:9] *= torch.eye(5)[rng.integers(5, size=9)]
    Y[rng.random(Y.shape) < 0.1] = torch.nan
    options = {"prior": ["auto", "paper"][seed % 2], "intercept": seed < 4, "learn_effects": seed % 3 == 0}
    model = cb.DAGBLRModel(graph, **options)
    for rows in np.split(rng.permutation(14), np.sort(rng.integers(15, size=4))):
        model = model.condition_on_observations(X[rows], Y[rows])
    assert_allclose(summary(model, X[:2]), summary(cb.DAGBLRModel(graph, X, Y, **options), X[:2]), rtol=1e-8)


@pytest.mark.parametrize("learn_effects", [False, True])
def test_units_and_origins_change_no_prediction_where_the_data_show_intercepts(learn_effects):
    rng = np.random.default_rng(1)
    graph = random_graph(rng, 6)
    X, Y = map(T, random_data(rng, graph, 15))
    unit, origin = T(10 ** rng.uniform(-3, 3, 6)), T(rng.normal(size=6) * 1e3)
    plain = cb.DAGBLRModel(graph, X, Y + 100, learn_effects=learn_effects).posterior(X[:3])
    moved = cb.DAGBLRModel(graph, X * unit, Y * unit + origin, learn_effects=learn_effects).posterior(X[:3] * unit)
    assert_allclose((moved.mean - origin) / unit, plain.mean - 100, atol=1e-4)
    assert_allclose(moved.variance / unit**2, plain.variance, rtol=1e-3)


def test_a_mean_of_samples_is_one_scaled_row():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(2, 3, 2))
    counts = np.array([4, 1, 9])
    model = cb.DAGBLRModel(nx.DiGraph([(0, 1)]), prior="paper")
    model = model.condition_on_observations(T(X), T(Y), n_samples=T(counts))
    root = np.sqrt(counts)
    m, _, alpha, beta = regress(np.c_[root, root * Y[:, 0]], root * (Y[:, 1] - X[:, 1]), np.eye(2))
    assert_allclose([model.intercept_mean[1], model.weight_mean[1, 0]], m)
    assert_allclose(model.noise_variance[1], beta / (alpha - 1))


def test_gaps_and_clamps_leave_a_row_out_of_those_regressions_alone():
    rng = np.random.default_rng(2)
    graph = random_graph(rng, 5, 0.7)
    _, Y = random_data(rng, graph, 25)
    Y[rng.random(Y.shape) < 0.15] = np.nan
    X = np.c_[rng.normal(size=25), rng.integers(2, size=(25, 2))]
    levers = {"drug": {0: -1.0, 3: 0.5}, "ko": {1: cb.Clamp(0.3)}, "both": {2: cb.Clamp(-1.0), 4: 2.0}}
    D = np.zeros((5, 3))
    D[0, 0], D[3, 0], D[4, 2] = -1.0, 0.5, 2.0
    reference = Reference(graph, X, Y, D=D, clamps={1: (1, 0.3), 2: (2, -1.0)})
    model = cb.DAGBLRModel(graph, T(X), T(Y), levers=levers, prior="paper")
    assert_allclose(model.weight_mean, reference.B, atol=1e-12)
    assert_allclose(model.effect_mean, D)
    assert_allclose(model.posterior(T(X)).mean, [reference.mean(x) for x in X], atol=1e-12)


@pytest.mark.parametrize("intercept", [False, True])
def test_thousands_of_rows_with_a_few_gaps_are_a_direct_regression(intercept):
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 5)
    X, Y = random_data(rng, graph, 2049)
    # The rows are summarized in slices: one that is whole, one with gaps, and one of a single row.
    Y[rng.integers(1024, 2048, 40), rng.integers(5, size=40)] = Y[-1, 2] = np.nan
    model = cb.DAGBLRModel(graph, T(X), T(Y), prior="paper", intercept=intercept)
    reference = Reference(graph, X, Y, intercept=intercept)
    assert_allclose(model.weight_mean, reference.B, atol=1e-11)
    assert_allclose(model.intercept_mean, reference.c, atol=1e-11)
    assert_allclose(model.noise_variance, [fit.beta / (fit.alpha - 1) for fit in reference.fits])


@pytest.mark.parametrize("n", [7, 1000, 50_000])
def test_rounding_gives_a_constant_parent_no_weight(n):
    Y = np.c_[np.full(n, 1e3 / 3), np.random.default_rng(n).normal(size=n)]
    model = cb.DAGBLRModel(nx.DiGraph([(0, 1)]), T(np.zeros((n, 2))), T(Y))
    assert_allclose(model.weight_mean, 0, atol=1e-9)


def test_conditioning_leaves_the_old_model_alone():
    model, _, rng = pair(0)
    X = T(rng.normal(size=(3, 5)))
    before = summary(model, X)
    new = model.condition_on_observations(X, X).float()
    assert not np.allclose(summary(new, X), before)
    assert_allclose(summary(model, X), before, rtol=0)
    assert model.weight_mean.dtype == torch.float64


def test_state_dict_deepcopy_and_dtype():
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 4)
    X, Y = map(T, random_data(rng, graph, 9))
    model = cb.DAGBLRModel(graph, X, Y + 1e6, noise_variance=0.5)
    torch.save(model.state_dict(), file := io.BytesIO())
    file.seek(0)
    loaded = cb.DAGBLRModel(graph)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    for other in (loaded, copy.deepcopy(model), copy.deepcopy(model).to(torch.float32).to(torch.float64)):
        assert_allclose(summary(other, X), summary(model, X), rtol=0)
    single = cb.DAGBLRModel(graph, X.float(), Y.float())
    assert single.weight_mean.dtype == single.posterior(X.float()).rsample().dtype == torch.float32


def test_a_foreign_state_is_refused():
    model = cb.DAGBLRModel(nx.DiGraph([(0, 1)]))
    state = model.state_dict()
    for other in (nx.empty_graph(2, nx.DiGraph), nx.DiGraph([(1, 0)])):
        with pytest.raises(cb.InputError, match="another graph"):
            cb.DAGBLRModel(other).load_state_dict(state)
    with pytest.raises(cb.InputError, match="format version 99"):
        model.load_state_dict({**state, "format_version": torch.tensor(99)})
    with pytest.raises(cb.InputError, match="lacks"):
        model.load_state_dict({key: value for key, value in state.items() if key != "data_mean"})


CHAIN = nx.DiGraph([("raf", "mek"), ("mek", "erk")])
ZEROS = torch.zeros(2, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"graph": nx.DiGraph([("a", "b"), ("b", "a")])}, "cycle: 'a' -> 'b' -> 'a'"),
        ({"graph": nx.Graph(CHAIN)}, "undirected"),
        ({"train_X": torch.zeros(2, 2)}, "train_X must have shape n x 3"),
        ({"train_Y": torch.zeros(3, 3)}, "train_Y must have shape 2 x 3"),
        ({"train_Y": ZEROS + torch.inf}, "train_Y must be finite"),
        ({"train_X": ZEROS * torch.nan}, "train_X must be finite"),
        ({"train_Y": [[1, 2, "3"]] * 2}, "the text '3'"),
        ({"train_Y": T([[1e200] * 3, [-1e200] * 3])}, "too large"),
        ({"noise_variance": [1, 0, 1]}, "positive, got 0 for 'mek'"),
        ({"prior": "flat"}, "prior must be"),
        ({"prior": cb.Prior(weight_mean={("erk", "raf"): 1.0})}, "unknown edge"),
        ({"levers": {"drug": {"MEK": 1.0}}}, "Did you mean 'mek'"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message) as caught:
        cb.DAGBLRModel(**{"graph": CHAIN, "train_X": ZEROS, "train_Y": ZEROS, **arguments})
    assert isinstance(caught.value, cb.CausalBotorchError)


@pytest.mark.parametrize("graph", [CHAIN, cb.UnknownGraph(list(CHAIN))])
def test_a_dataframes_columns_are_matched_by_name(graph):
    kind = cb.DAGBLRModel if graph is CHAIN else cb.DAGMixtureModel
    X, Y = torch.randn(2, 9, 3, dtype=torch.float64)
    frames = (pd.DataFrame(part.numpy(), columns=list(CHAIN))[["mek", "erk", "raf"]] for part in (X, Y))
    assert_allclose(kind(graph, *frames).weight_mean, kind(graph, X, Y).weight_mean, atol=1e-12)


def test_empty_tensors_do_not_round_later_data():
    model = cb.DAGBLRModel(CHAIN, ZEROS[:0], ZEROS[:0])
    assert model.condition_on_observations(ZEROS.double(), ZEROS.double()).weight_mean.dtype == torch.float64
    assert model.condition_on_observations(ZEROS, ZEROS).weight_mean.dtype == torch.float32


def test_clamps_are_on_or_off_and_may_not_conflict():
    model = cb.DAGBLRModel(CHAIN, levers={"off": {"mek": cb.Clamp(0)}, "on": {"mek": cb.Clamp(1)}})
    with pytest.raises(cb.InputError, match="0 or 1"):
        model.posterior(T([[0.5, 0]]))
    with pytest.raises(cb.InputError, match="'off', 'on' together"):
        model.posterior(T([[1, 1]]))


def test_what_memory_cannot_hold_is_refused():
    star = nx.DiGraph((parent, "hub") for parent in range(20_000))
    for build in (cb.DAGBLRModel, lambda graph: cb.Problem(graph, {"hub": 1.0})):
        with pytest.raises(cb.InputError, match="too large.*20,000 parents"):
            build(star)
    with pytest.raises(cb.InputError, match="too large.*learned effects"):
        cb.DAGBLRModel(nx.empty_graph(8000, nx.DiGraph), learn_effects=True)
