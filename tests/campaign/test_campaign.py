import copy
import functools
import pickle
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import PosteriorMean, ScalarizedPosteriorTransform, qSimpleRegret
from numpy.testing import assert_allclose

import causal_botorch as cb
from causal_botorch.acquisition.table import BUILT_IN

from ..reference import T

CHAIN = nx.DiGraph([("raf", "mek", {"weight": 0.8}), ("mek", "erk", {"weight": -0.7})])
TARGET = {"raf": 0.0, "mek": 0.5, "erk": -0.35}


def started(problem=None, n=20, **options):
    system = cb.LinearGaussianSystem(CHAIN, noise_variance=0.2, seed=0)
    campaign = cb.Campaign(problem or cb.Problem(CHAIN, TARGET), **{"seed": 0, **options})
    campaign.observe({}, system.sample({}, n))
    return campaign, system


def doses(setting):
    return np.array(list(setting.values()))


def test_a_loop_steers_the_system_to_its_target():
    system = cb.LinearGaussianSystem.random(8, seed=1)
    best = system.random_setting(3, seed=1)
    campaign = cb.Campaign(cb.Problem(system.graph, system.mean(best), n_samples=50), seed=0)
    for _ in range(6):
        for setting in campaign.suggest(2):
            campaign.observe(setting, system.sample(setting, 50))
    assert_allclose(doses(campaign.recommend().setting), [best.get(name, 0) for name in system.graph], atol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("space", [cb.Ball(0.5), cb.Pool()])
def test_every_acquisition_suggests_inside_the_space(name, space):
    problem = cb.Problem(CHAIN, TARGET, space=space)
    for campaign in (cb.Campaign(problem, name, seed=0), started(problem, acquisition=name)[0]):
        (setting,) = campaign.suggest(pending=[{"raf": 1.0}])
        if isinstance(space, cb.Pool):
            assert setting in [{"raf": 1}, {"mek": 1}, {"erk": 1}]
        else:
            assert list(setting) == list(CHAIN) and np.linalg.norm(doses(setting)) <= 0.5


@pytest.mark.parametrize("name", ["auto", "civ", "random", "thompson"])
def test_the_same_seed_and_data_give_the_same_suggestions(name):
    state = torch.get_rng_state()
    first = started(acquisition=name)[0].suggest(3)
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(5)
    again = started(acquisition=name)[0]
    assert again.suggest(3) == first == copy.deepcopy(again).suggest(3)
    assert again.suggest(2, pending=first[:1]) == first[1:]
    assert first[0] != first[1]


def test_seeds_differ_and_a_drawn_one_is_kept():
    one, other = (started(acquisition="random", seed=None)[0] for _ in range(2))
    assert one.suggest() != other.suggest()
    assert one.suggest() == started(acquisition="random", seed=one.seed)[0].suggest()


def test_a_factory_gets_what_it_asks_for():
    def factory(model, target, space, **rest):
        assert set(rest) == {"n_samples", "scale", "X_pending"}
        return cb.CIV(model, target, space=space, **rest)

    expected = started(acquisition="civ")[0].suggest(2)
    cb.register_acquisition("mine", factory)
    for acquisition in (factory, "mine", cb.CIV, lambda model, target: cb.CIV(model, target)):
        assert started(acquisition=acquisition)[0].suggest(2) == expected
    regret = started(n=500, acquisition=qSimpleRegret)[0].suggest()[0]
    assert_allclose(doses(regret), [0, 0.5, 0], atol=0.1)


def test_a_factory_that_cannot_work_is_refused():
    with pytest.raises(cb.InputError, match="needs 'beta'"):
        started(acquisition=lambda model, beta: None)
    with pytest.raises(cb.InputError, match="must return"):
        started(acquisition=lambda model: None)[0].suggest()
    with pytest.raises(cb.InputError, match="other than"):
        cb.register_acquisition("civ", cb.CIVOW)
    analytic = functools.partial(PosteriorMean, posterior_transform=ScalarizedPosteriorTransform(T([0, 0, 1])))
    with pytest.raises(cb.InputError, match="X_pending"):
        started(acquisition=analytic)[0].suggest(2)


def test_samples_are_matched_by_name_in_any_container():
    frame = pd.DataFrame({"erk": [1, 2], "note": ["a", "b"], "raf": [0.5, 0.1], "mek": pd.array([3, 4], "Int64")})
    rows = np.array([[0.5, 3, 1], [0.1, 4, 2]])
    for samples in (frame, frame.to_dict("list"), frame.to_dict("records"), rows, T(rows)):
        campaign = cb.Campaign(cb.Problem(CHAIN, TARGET))
        campaign.observe({"mek": 5}, samples)
        expected = cb.DAGBLRModel(CHAIN, T([[0, 5, 0]] * 2), T(rows)).posterior(T([[1, 0, 0]]))
        assert_allclose(campaign.predict({"raf": 1}), torch.cat([expected.mean, expected.variance.sqrt()]).T)
        ((setting, kept),) = campaign.observations
        assert setting == {"mek": 5} and campaign.n_samples == 2
        assert_allclose(kept, rows)


def test_gaps_are_counted_for_the_user():
    campaign, system = started()
    samples = system.sample({}, 5)
    samples.loc[:1, "mek"] = np.nan
    with pytest.warns(cb.CausalBotorchWarning, match="2 of 15 values.*2 of 5 rows.*'mek' 2, 'erk' 2"):
        campaign.observe({}, samples)
    assert campaign.check().variables["left_out"].to_dict() == {"raf": 0, "mek": 2, "erk": 2}


GOOD = pd.DataFrame({"raf": [1.0], "mek": [1.0], "erk": [1.0]})


@pytest.mark.parametrize(
    ("setting", "samples", "message"),
    [
        ({"mekk": 1}, GOOD, "Did you mean 'mek'"),
        ({"mek": np.nan}, GOOD, "finite"),
        ({"raf": 0.0, "mek": np.inf, "erk": 0.0}, GOOD, "for 'mek' must be finite"),
        ({"mek": "1"}, GOOD, "the text '1'"),
        ([0, 1, 0], GOOD, "lever: dose"),
        ({}, GOOD.rename(columns={"erk": "ERK"}), "Is 'ERK' meant to be 'erk'"),
        ({}, GOOD[["raf", "mek"]], "no column for the variable 'erk'"),
        ({}, GOOD[["raf", "mek", "erk", "erk"]], "two columns"),
        ({}, GOOD.assign(mek=np.inf), "'mek' in row 0.*finite"),
        ({}, GOOD.assign(mek="high"), "'mek' in row 0.*the text 'high'"),
        ({}, GOOD[:0], "no rows"),
        ({}, np.ones((2, 2)), "shape n x 3"),
        ({}, None, "DataFrame"),
    ],
)
def test_a_bad_observation_changes_nothing(setting, samples, message):
    campaign, _ = started()
    model = campaign.model
    with pytest.raises(cb.InputError, match=message):
        campaign.observe(setting, samples)
    assert campaign.model is model and campaign.n_samples == 20 and len(campaign.observations) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cb.Problem(CHAIN, {"Erk": 1}), "Did you mean 'erk'"),
        (lambda: cb.Problem(CHAIN, {}), "target is empty"),
        (lambda: cb.Problem(CHAIN, 1.0), "target must have"),
        (lambda: cb.Problem(CHAIN, [1, [2, 3]]), "rectangular"),
        (lambda: started()[0].observe(GOOD, {}), "dict, got DataFrame"),
        (lambda: cb.Problem(CHAIN, TARGET, n_samples=0), "n_samples"),
        (lambda: cb.Problem(CHAIN, TARGET, scale={"erk": 0}), "scale must be positive"),
        (lambda: cb.Problem(CHAIN, TARGET, noise_variance=-1), "noise_variance must be positive"),
        (lambda: cb.Problem(CHAIN, TARGET, levers={"ko": {"mek": cb.Clamp(0)}}), "must be a Pool"),
        (lambda: cb.Problem(CHAIN, TARGET, levers={"x": {}}, learn_effects=False), "No lever has a known effect"),
        (lambda: started(acquisition="civow"), "Did you mean 'civ-ow'"),
        (lambda: started(seed=-1), "seed"),
        (lambda: started()[0].suggest(0), "q must be"),
        (lambda: started()[0].suggest(pending={"raf": 1}), "list of"),
    ],
)
def test_bad_arguments_name_their_cause(call, message):
    with pytest.raises(cb.InputError, match=message):
        call()


def test_a_problem_is_a_frozen_snapshot():
    graph, target = CHAIN.copy(), dict(TARGET)
    problem = cb.Problem(graph, target)
    graph.add_edge("erk", "raf")
    target["raf"] = 9
    assert problem == cb.Problem(CHAIN, pd.Series(TARGET)) != cb.Problem(CHAIN, target)
    with pytest.raises(AttributeError):
        problem.n_samples = 2
    with pytest.raises(TypeError, match="cannot be changed"):
        problem.target["raf"] = 9
    assert pickle.loads(pickle.dumps(problem)) == problem


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "civ", "civ-ow", "greedy", "thompson", "cv", "maxv"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    "graph",
    [
        nx.empty_graph(1, nx.DiGraph),
        nx.empty_graph(3, nx.DiGraph),
        nx.DiGraph([(7, 2)]),
        nx.DiGraph({0: [3], 1: [3], 2: [3], 9: []}),
    ],
)
def test_odd_problems_just_work(name, intercept, graph):
    samples = pd.DataFrame(np.random.default_rng(0).normal(size=(2, len(graph))), columns=list(graph), dtype="float32")
    samples[next(iter(graph))] = 0.0
    for target in (samples.mean(), samples.mean() * 0):
        campaign = cb.Campaign(cb.Problem(graph, target, intercept=intercept), name, seed=0)
        campaign.observe({}, samples)
        best = campaign.recommend()
        for setting in (campaign.suggest()[0], best.setting):
            assert list(setting) == list(graph) and np.linalg.norm(doses(setting)) <= 1
        assert np.isfinite(best.doses).all(axis=None) and np.isfinite(campaign.predict({})).all(axis=None)


@pytest.mark.slow
def test_the_package_imports_neither_ax_nor_torch_until_asked():
    code = (
        "import sys, causal_botorch as cb; assert 'torch' not in sys.modules; "
        "[getattr(cb, name) for name in cb.__all__]; assert 'ax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
