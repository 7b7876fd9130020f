import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb
from causal_botorch.discovery.learning import check_graph, learn_graph
from tests.discovery.systems import equivalence_class, simulate

METHODS = pytest.mark.parametrize("method", ["score", "gsp"])


def described(graph):
    return {(a, b, key): value for a, b, data in graph.edges(data=True) for key, value in data.items()}


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("seed", range(3))
def test_plentiful_data_give_the_equivalence_class(method, seed):
    truth, _, Y = simulate(seed, 7, 20_000)
    graph = learn_graph(Y, method=method, alpha=1e-4)
    assert list(graph) == list(range(7))
    assert equivalence_class(graph) == equivalence_class(truth)
    assert all(type(value) is float and 0 <= value <= 1 for value in described(graph).values())


@METHODS
def test_directions_are_sure_only_where_the_data_decide(method):
    a, b, c, d, e = np.random.default_rng(0).normal(size=(5, 2000))
    graph = learn_graph(pd.DataFrame({"a": a, "b": b, "c": a + b + c, "d": d, "e": d + e}), method=method)
    assert graph.edges["a", "c"]["direction"] > 0.85 and graph.edges["a", "c"]["probability"] > 0.95
    assert 0.25 < graph.to_undirected().edges["d", "e"]["direction"] < 0.75


@pytest.mark.parametrize("learn_effects", [False, True])
def test_shifts_orient_every_edge_however_the_settings_are_given(learn_effects):
    truth, X, Y = simulate(4, 4, 600, density=1, dose=1.0)
    graph = learn_graph(Y, X, learn_effects=learn_effects)
    assert set(graph.edges) == set(truth.edges)
    assert min(described(graph).values()) > 0.9
    for settings in (pd.DataFrame(X).iloc[:, ::-1], [dict(enumerate(row)) for row in X]):
        assert described(learn_graph(Y, settings, learn_effects=learn_effects)) == described(graph)


def test_clamps_and_wrong_labels_orient_a_chain():
    rng = np.random.default_rng(0)
    on = np.arange(900) % 3 == 0
    noise, settings = rng.normal(size=(3, 900)), pd.DataFrame({"drug": on})
    for b, lever in [
        (np.where(on, 3, noise[0] + noise[1]), cb.Clamp(3)),
        (noise[0] + noise[1] + 3 * on, -2.0),
    ]:
        samples = pd.DataFrame({"c": b + noise[2], "b": b, "a": noise[0]})
        assert set(learn_graph(samples, settings, levers={"drug": {"b": lever}}).edges) == {
            ("a", "b"),
            ("b", "c"),
        }


def test_gsp_reads_the_control_rows_alone():
    _, X, Y = simulate(0, 5, 300)
    X[200:, 0], Y[200:] = 1, Y[200:] + 5
    assert described(learn_graph(Y, X, method="gsp")) == described(learn_graph(Y[:200], method="gsp"))


@METHODS
def test_constraints_hold_against_the_data(method):
    truth, _, Y = simulate(1, 6, 500, density=0.8)
    order = list(nx.topological_sort(truth))
    required, forbidden = [(order[2], order[0])], [(order[3], order[4]), (order[4], order[3])]
    tiers = [order[3:], order[:3]]
    graph = learn_graph(Y, method=method, required=required, forbidden=forbidden, tiers=tiers, max_parents=2)
    assert nx.is_directed_acyclic_graph(graph) and len(graph.edges) > 4
    assert graph.edges[required[0]] == pytest.approx({"probability": 1, "direction": 1})
    assert not any(edge in forbidden or (edge[0] in tiers[1] and edge[1] in tiers[0]) for edge in graph.edges)
    assert max(degree for _, degree in graph.in_degree) == 2


@pytest.mark.slow
@METHODS
def test_the_listed_order_and_the_units_do_not_matter(method):
    samples = pd.DataFrame(simulate(2, 6, 100)[2], columns=list("abcdef"))
    other = ((samples + 1e4) * [1e-5, 1, -3, 1e6, 2, 7])[list("dfbeac")]
    graph = learn_graph(other, method=method)
    assert list(graph) == list("dfbeac")
    assert described(graph) == pytest.approx(described(learn_graph(samples, method=method)))


@METHODS
@pytest.mark.parametrize("shape", [(0, 3), (1, 3), (2, 5), (30, 1)])
def test_too_few_samples_give_no_sure_edge(method, shape):
    graph = learn_graph(np.random.default_rng(0).normal(size=shape), method=method)
    assert len(graph) == shape[1]
    assert all(probability < 0.8 for *_, probability in graph.edges(data="probability"))


@METHODS
def test_gaps_copies_and_constants(method):
    a, b = np.random.default_rng(0).normal(size=(2, 300))
    samples = pd.DataFrame({"a": a, "b": a + b, "constant": 0.1, "never": None}).astype({"b": "Float64"})
    samples.loc[::5, "b"] = pd.NA
    with pytest.warns(cb.CausalBotorchWarning, match="edges of 'never'"):
        graph = learn_graph(samples, method=method)
    assert equivalence_class(graph)[0] == {frozenset("ab")}
    assert learn_graph(np.c_[a, a, b], method=method).to_undirected().edges[0, 1]["probability"] > 0.99


@METHODS
def test_progress(method, capsys):
    Y, shares = simulate(0, 5, 50)[2], []
    learn_graph(Y, method=method, progress=shares.append)
    assert len(shares) > 5 and shares == sorted(shares) and shares[-1] == 1
    learn_graph(Y, method=method, progress=True)
    out, err = capsys.readouterr()
    assert not out and "100%" in err


FRAME = pd.DataFrame({"a": [1.0, 2.0], "b": [0.0, 3.0]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pc"}, '"score" or "gsp"'),
        ({"method": "gsp", "alpha": 1}, "between 0 and 1"),
        ({"method": "gsp", "settings": FRAME}, "control rows, and there are none"),
        ({"samples": FRAME.assign(condition="control")}, "column 'condition' of samples must be a number"),
        ({"samples": FRAME.assign(b=np.inf)}, "column 'b' of samples must be finite"),
        ({"samples": FRAME * 1e200}, "too large"),
        ({"samples": FRAME[["a", "a"]]}, "more than one column named 'a'"),
        ({"samples": [1, 2]}, "a row per sample"),
        ({"settings": FRAME[:1]}, "each of the 2 samples, got 1"),
        ({"settings": FRAME[::-1]}, "different orders"),
        ({"settings": [{}, {"z": 1}]}, "Row 1 of settings names the unknown lever 'z'"),
        ({"settings": {"a": 1}}, "table of doses or a list of dicts"),
        ({"required": [("a", "b"), ("b", "a")]}, "cycle"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(cb.InputError, match=message):
        learn_graph(**{"samples": FRAME, **options})


def test_the_check_tells_the_true_graph_from_a_random_one():
    truth, _, Y = simulate(0, 10, 2000, density=0.25)
    table = check_graph(truth, pd.DataFrame(Y).iloc[:, ::-1].assign(note="text"))
    for child in truth:
        parents = list(truth.pred[child])
        features = np.c_[np.ones(2000), Y[:, parents]]
        fit = features @ np.linalg.lstsq(features, Y[:, child])[0]
        expected = fit.std() / Y[:, child].std() if parents else np.nan
        assert table.loc[child, ["parents", "r"]].tolist() == pytest.approx(
            [len(parents), expected], abs=0.01, nan_ok=True
        )
    assert table.attrs["r"] == pytest.approx(table["r"].mean())
    assert table.attrs["p_value"] < 0.03 and table.attrs["random_r"] < table.attrs["r"] - 0.2
    assert check_graph(truth, Y[:, np.random.default_rng(0).permutation(10)]).attrs["p_value"] > 0.1


def test_the_check_does_not_reward_overfitting():
    graph = nx.DiGraph((parent, 20) for parent in range(20))
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 21)))
    assert check_graph(graph, noise, random_graphs=2).loc[20, "r"] < 0.35
    with pytest.raises(cb.InputError, match="no column for the variable 20"):
        check_graph(graph, noise.iloc[:, :20])
    with pytest.raises(cb.InputError, match="at least 10 rows"):
        check_graph(graph, noise[:9])
