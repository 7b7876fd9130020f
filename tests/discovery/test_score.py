from collections import defaultdict

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.stats import multivariate_t

from causal_botorch.definition.levers import Clamp, Levers
from causal_botorch.discovery.gaps import without_gaps
from causal_botorch.discovery.pooled import Pooled, label_matrix
from causal_botorch.discovery.rules import Rules, as_bits, as_matrix, members
from causal_botorch.discovery.sampler import Chain
from causal_botorch.discovery.score import Scatters, Score
from causal_botorch.discovery.search import WeightedGraphs, sample
from causal_botorch.discovery.unknown import UnknownGraph
from causal_botorch.validation import Names
from tests.discovery.systems import all_dags, bge, enumerated, equivalence_class, simulate
from tests.reference import T

DAGS = list(all_dags(4))


def pool(X, Y, levers=None):
    levers = Levers(Names("variable", range(Y.shape[1])), levers)
    return Pooled.of(levers, T(X), T(Y), torch.ones(len(Y), dtype=torch.float64)), label_matrix(levers)


def score_of(X, Y, *, levers=None, intercept=True, learn_effects=False, **known):
    p = Y.shape[1]
    scatters = Scatters(*pool(X, Y, levers), intercept=intercept, learn_effects=learn_effects)
    return Score(scatters, Rules.of(UnknownGraph(range(p), **known), np.arange(p)))


def bits(graph):
    return tuple(as_bits(row) for row in nx.to_numpy_array(graph).T > 0)


@pytest.mark.parametrize("intercept", [True, False])
def test_scores_and_their_changes_match_the_wishart_formula(intercept):
    _, X, Y = simulate(0, 4, 30, dose=1.0)
    clamped = np.zeros(Y.shape, bool)
    clamped[:9, 2], Y[:9, 2] = True, 0.5
    levers = {**{i: {i: 1.0} for i in range(4)}, "hold": {2: Clamp(0.5)}}
    score = score_of(np.c_[X, clamped[:, 2]], Y, levers=levers, intercept=intercept)
    local = bge(X, Y, intercept=intercept, clamped=clamped)
    for i in range(4):
        for parents in (k for k in range(16) if not k >> i & 1):
            family = score.family(i, parents)
            expected = local(i, members(parents)) - local(i, []) - np.log(2) * parents.bit_count()
            assert family.score - score.family(i, 0).score == pytest.approx(expected, abs=1e-9)
            for j in {0, 1, 2, 3} - {i}:
                assert family.change[j] == pytest.approx(score.family(i, parents ^ 1 << j).score - family.score)


def test_learned_effects_match_the_marginal_of_a_regression_on_the_doses():
    _, X, Y = simulate(1, 2, 12, dose=1.0, density=1)
    X = X[:, :1] / np.sqrt(np.mean(X[:, 0] ** 2))
    score = score_of(X, Y, levers={"drug": {}}, intercept=False, learn_effects=True)
    Z = Y / np.sqrt(np.mean(Y**2, 0))
    Z = Z / np.sqrt(np.minimum(1, (1 / np.linalg.inv(Z.T @ Z + np.eye(2) / 2).diagonal() + 0.5) / 11))

    def marginal(F, degrees):
        return multivariate_t(shape=(np.eye(12) + F @ F.T) / degrees, df=degrees).logpdf(Z[:, 1])

    assert score.family(1, 0).change[0] == pytest.approx(marginal(np.c_[X, Z[:, 0]], 4) - marginal(X, 3) - np.log(2))


@pytest.mark.parametrize("case", ["plain", "no intercept", "gaps", "constant column"])
def test_equivalent_graphs_score_the_same_on_observational_data(case):
    _, X, Y = simulate(2, 4, 40, density=0.7)
    if case == "gaps":
        Y[np.random.default_rng(0).random(Y.shape) < 0.15] = np.nan
    if case == "constant column":
        Y[:, 1] = 0.1
    score, classes = score_of(X, Y, intercept=case != "no intercept"), defaultdict(list)
    for graph in DAGS:
        classes[tuple(map(frozenset, equivalence_class(graph)))].append(score.total(bits(graph)))
    assert (len(DAGS), len(classes)) == (543, 185)
    assert max(map(np.ptp, classes.values())) < 1e-9
    assert np.ptp([values[0] for values in classes.values()]) > 1


@pytest.mark.parametrize("learn_effects", [False, True])
def test_units_and_origins_of_variables_and_units_of_doses_do_not_matter(learn_effects):
    _, X, Y = simulate(3, 4, 40, dose=1.0)
    Y[::7, 1] = np.nan
    unit = np.array([1e-6, 1.0, -30.0, 1e7])
    levers = {i: {i: unit[i] / 1000} for i in range(4)}
    plain = score_of(X, Y, learn_effects=learn_effects)
    other = score_of(X * 1000, (Y + 1e6) * unit, levers=levers, learn_effects=learn_effects)
    for graph in DAGS[::25]:
        assert other.total(bits(graph)) == pytest.approx(plain.total(bits(graph)), abs=1e-6)


def test_gaps_are_filled_as_the_closed_form_for_one_column_says():
    _, X, Y = simulate(4, 3, 3000, density=1)
    seen = Y[:, 0] < np.quantile(Y[:, 0], 0.7)
    Y[~seen, 1] = np.nan
    filled, _, trusted = without_gaps(pool(X, Y)[0])
    _, _, mean, root = filled.select(filled.rows > 0)
    features = np.c_[np.ones(3000), Y[:, [0, 2]]]
    weights, misfit, *_ = np.linalg.lstsq(features[seen], Y[seen, 1])
    assert abs(Y[seen, 1].mean() - mean[1]) > 0.2
    Y[:, 1] = features @ weights
    assert trusted == pytest.approx(0.7)
    np.testing.assert_allclose(mean[:3], Y.mean(0), atol=0.005)
    expected = np.cov(Y.T, bias=True) + np.diag([0, misfit[0] / seen.sum(), 0])
    np.testing.assert_allclose((root.T @ root)[:3, :3] / 3000, expected, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "dose", "known"),
    [
        (8, 0, {}),
        (60, 0, {}),
        (25, 0.5, {}),
        (20, 0, {"required": [(0, 1)], "forbidden": [(2, 3)], "max_parents": 2}),
    ],
)
def test_the_sampler_agrees_with_an_enumeration(n, dose, known):
    _, X, Y = simulate(n, 4, n, density=0.7, dose=dose)
    graphs = DAGS
    if known:
        graphs = [g for g in DAGS if g.has_edge(0, 1) and not g.has_edge(2, 3) and max(dict(g.in_degree).values()) < 3]
    visits = sample(score_of(X, Y, **known), [bits(graphs[0])], 3000, np.random.default_rng(0), lambda _: None)
    found = WeightedGraphs.of(visits, bits(graphs[0]), np.arange(4))
    np.testing.assert_allclose(found.edge_probability, enumerated(graphs, bge(X, Y)), atol=0.03)


@pytest.mark.slow
def test_the_larger_moves_keep_the_posterior():
    # The moves of single edges would hide a fault in the others, so start from exact draws without them.
    _, X, Y = simulate(5, 4, 10, density=0.8)
    score, rng = score_of(X, Y), np.random.default_rng(0)
    starts = [bits(graph) for graph in DAGS]
    weights = np.exp([score.total(start) - score.total(starts[0]) for start in starts])
    drift, moved = np.zeros((4, 4)), 0
    for k in rng.choice(len(starts), 3000, p=weights / weights.sum()):
        chain = Chain(score, starts[k], rng)
        chain._redraw_pair = lambda *_: None
        *_, end = chain.run(3)
        drift += as_matrix(end).astype(int) - as_matrix(starts[k])
        moved += end != starts[k]
    assert moved > 2000
    assert np.abs(drift).max() / 3000 < 0.035
    assert abs(drift.sum()) / 3000 < 0.04


def test_thinning_keeps_heavy_graphs_and_the_weight_of_the_rest():
    weights = np.r_[np.full(40, 0.01), 0.6]
    graphs = WeightedGraphs(np.arange(41), weights, None)
    kept, which = zip(*graphs.thinned(5), strict=True)
    assert kept == pytest.approx([0.6, 0.1, 0.1, 0.1, 0.1])
    assert which == (40, 7, 17, 27, 37)
    assert sorted(w for w, _ in graphs.thinned(50)) == pytest.approx(weights)
