import math

import networkx as nx
import numpy as np
import pytest
import torch

import causal_botorch as cb
from causal_botorch.campaign.loop import plan_of

OPTIONS = {"solver": ["sgd", "adam", "lbfgs"], "schedule": ["flat", "cosine"]}
WHEN = {
    "floor": {"schedule": "cosine"},
    "momentum": {"solver": ["sgd"]},
    "schedule": {"solver": ["sgd", "adam"]},
    "second": {"layers": [2]},
}
LOWER = {"lr": 1e-3, "momentum": 0.5, "floor": 0.0, "layers": 1, "first": 8, "second": 8}
UPPER = {"lr": 1.0, "momentum": 0.99, "floor": 0.5, "layers": 2, "first": 128, "second": 128}
STEP = {"layers": 1, "first": 1, "second": 1}


def tuning(constraints=(), when=WHEN, **options):
    inputs = [*LOWER, *OPTIONS]
    box = cb.Box(LOWER, UPPER, step=STEP, log=["lr"], choices=OPTIONS, when=when, constraints=constraints)
    return cb.Problem(nx.DiGraph((name, "loss") for name in inputs), {"loss": cb.Minimize()}, inputs, box, **options)


def applying(setting):
    names = {"lr", "solver", "layers", "first"}
    names |= {"momentum"} if setting["solver"] == "sgd" else set()
    names |= {"schedule"} if setting["solver"] != "lbfgs" else set()
    names |= {"floor"} if setting.get("schedule") == "cosine" else set()
    return names | ({"second"} if setting["layers"] == 2 else set())


def loss(setting):
    return math.log10(setting["lr"] * 30) ** 2 + (10 * (setting.get("momentum", 0.7) - 0.9)) ** 2


def samples(problem, count=300):
    indexed = plan_of(cb.Campaign(problem)).indexed
    return [indexed.levers.setting(row) for row in indexed.domain.candidates(count)]


def test_a_setting_has_exactly_the_inputs_that_apply():
    settings = samples(tuning())
    assert all(setting.keys() == applying(setting) for setting in settings)
    assert len({frozenset(setting) for setting in settings}) == 10


@pytest.mark.slow
@pytest.mark.parametrize("mechanisms", ["auto", "linear"])
def test_an_input_that_does_not_apply_changes_no_prediction(mechanisms, tmp_path):
    campaign = cb.Campaign(tuning(["lr * first <= 20"], mechanisms=mechanisms), seed=0)
    for _ in range(3):
        for setting in campaign.suggest(4):
            assert setting.keys() == applying(setting)
            campaign.observe(setting, {"loss": loss(setting)})
    best = campaign.recommend()
    assert best.setting.keys() == applying(best.setting)
    assert best.doses.loc[["momentum", "floor", "second"], "dose"].notna().tolist() == [
        name in best.setting for name in ("momentum", "floor", "second")
    ]

    plain = {"lr": 0.03, "solver": "lbfgs", "layers": 1, "first": 64}
    with pytest.warns(cb.CausalBotorchWarning, match="'momentum'.*does not apply"):
        other = campaign.predict(plain | {"momentum": 0.6, "schedule": "cosine", "floor": 0.3, "second": 9})
    assert other.equals(campaign.predict(plain))
    with_sgd = plain | {"solver": "sgd", "schedule": "flat", "momentum": 0.9}
    assert not campaign.predict(with_sgd).equals(campaign.predict(with_sgd | {"momentum": 0.5}))
    change = campaign.predict(with_sgd)["mean"] - campaign.predict(plain)["mean"]
    assert campaign.explain(with_sgd, plain)["contribution"].sum() == pytest.approx(change["loss"])

    campaign.save(tmp_path / "campaign.json")
    loaded = cb.Campaign.load(tmp_path / "campaign.json")
    assert loaded.problem == campaign.problem != tuning(["lr * first <= 20"], when=None, mechanisms=mechanisms)
    assert loaded.suggest() == campaign.suggest()


def test_an_absent_input_counts_as_zero_unless_that_rules_its_absence_out():
    settings = samples(tuning(["first + second <= 100", "momentum >= 2 * lr"]))
    assert all(one["first"] + one.get("second", 0) <= 100 for one in settings)
    assert max(one["first"] for one in settings) > 92
    assert all(one["momentum"] >= 2 * one["lr"] for one in settings if "momentum" in one)
    assert max(one["lr"] for one in settings) > 0.5


def known(formula, box, inputs=("x", "y")):
    graph = nx.DiGraph((name, "z") for name in inputs)
    return cb.Problem(graph, {"z": cb.Maximize()}, list(inputs), box, mechanisms={"z": cb.Formula(formula)})


@pytest.mark.parametrize(
    ("constraints", "formula", "best"),
    [
        (["x ** 2 + y ** 2 <= 4"], "x + 2 * y", (2 / math.sqrt(5), 4 / math.sqrt(5))),
        (["x * y <= 1"], "x + 2 * y", (0.2, 5.0)),
        (["x * y >= 1.999", "x * y <= 2.001"], "-x - y", (math.sqrt(1.999), math.sqrt(1.999))),
        (["(x - 3) ** 2 + (y - 1) ** 2 <= 1e-4"], "x", (3.01, 1.0)),
        (["x + y == 4", "exp(x) <= 2 * e"], "x", (1 + math.log(2), 3 - math.log(2))),
    ],
)
def test_the_recommendation_is_the_optimum_within_nonlinear_constraints(constraints, formula, best):
    setting = cb.Campaign(known(formula, cb.Box(0, 5, constraints=constraints))).recommend().setting
    assert tuple(setting.values()) == pytest.approx(best, abs=2e-3)


def test_the_initial_design_spreads_inside_a_small_region():
    graph = nx.DiGraph([("x", "z"), ("y", "z")])
    box = cb.Box(0, 10, constraints=["(x - 8) ** 2 + (y - 2) ** 2 <= 1"])
    settings = cb.Campaign(cb.Problem(graph, {"z": cb.Maximize()}, ["x", "y"], box), seed=0).suggest(9)
    radii = np.array([math.hypot(one["x"] - 8, one["y"] - 2) for one in settings])
    assert radii.max() <= 1
    assert np.median(radii) < 0.9


def test_a_whole_number_may_be_on_the_edge():
    box = cb.Box(1, 9, step={"x": 1, "y": 1}, constraints=["x * y <= 20"])
    assert cb.Campaign(known("x * y + x / 100", box)).recommend().setting == {"x": 5, "y": 4}


def test_the_closed_form_keeps_a_nonlinear_constraint():
    graph = nx.empty_graph(["a", "b"], nx.DiGraph)
    problem = cb.Problem(graph, {"a": 2.0, "b": 2.0}, space=cb.Box(0, 1.8, constraints=["a * b <= 2.5"]))
    campaign = cb.Campaign(problem, seed=0)
    assert all(one["a"] * one["b"] <= 2.5 for one in campaign.suggest(3))
    assert list(campaign.recommend(shrink=False).setting.values()) == pytest.approx([math.sqrt(2.5)] * 2, abs=1e-3)


def random_space(generator):
    """A box, and a test of a setting that shares no code with it."""
    names = ["a", "b", "c", "d"]
    lower = dict(zip(names, generator.choice([0.5, 1.0, 2.0], 4).tolist(), strict=True))
    upper = {name: low + int(generator.integers(2, 6)) for name, low in lower.items()}
    step = {name: 0.5 for name in names if generator.random() < 0.3}
    options = ["p", "q", "r"][: generator.integers(2, 4)]
    when = {"d": {"kind": options[1:]}, "flag": {"kind": ["q"]}, "c": {"flag": ["on"]}}
    when = {name: own for name, own in when.items() if generator.random() < 0.7}
    middle = {name: (lower[name] + upper[name]) / 2 for name in names}
    sides = generator.choice(["a * b", "a / b + c", "a ** 2 + d", "a + b", "b * (c + 1)"], 2, replace=False)
    constraints = [f"{side} <= {eval(side, {}, middle)}" for side in sides]
    choices = {"kind": options, "flag": ["off", "on"]}
    log = [name for name in names if name not in step and generator.random() < 0.3]

    def check(setting):
        for name in [*names, *choices]:
            applies = all(setting.get(parent) in values for parent, values in when.get(name, {}).items())
            assert (name in setting) == applies
        for name in setting.keys() & names:
            assert lower[name] <= setting[name] <= upper[name]
            assert name not in step or setting[name] % 0.5 == 0
        for text in constraints:
            # A linear constraint is kept up to rounding.
            assert eval(text + " + 1e-11" * text.startswith("a + b"), {}, dict.fromkeys(names, 0) | setting)

    return cb.Box(lower, upper, step=step, log=log, choices=choices, when=when, constraints=constraints), check


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_nothing_is_outside_a_random_space(seed):
    generator = np.random.default_rng(seed)
    box, check = random_space(generator)
    inputs = ["a", "b", "c", "d", "kind", "flag"]
    target = {"y": [cb.Maximize(), 9.0, cb.Minimize()][seed % 3]}
    mechanisms = "linear" if seed % 2 else "auto"
    problem = cb.Problem(nx.DiGraph((name, "y") for name in inputs), target, inputs, box, mechanisms=mechanisms)
    campaign = cb.Campaign(problem, seed=seed)
    for q in (9, 2):
        for setting in campaign.suggest(q):
            check(setting)
            campaign.observe(setting, {"y": sum(setting.get(name, 0) for name in "abcd") + generator.normal(0, 0.1)})
    check(campaign.recommend().setting)


def test_a_stock_acquisition_stays_inside():
    from botorch.acquisition import qUpperConfidenceBound
    from botorch.models import SingleTaskGP

    X = torch.rand(8, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    model = SingleTaskGP(X, X.sum(-1, keepdim=True))
    found, _ = cb.Box(0, 1, constraints=["`0` * `1` <= 0.1"]).optimize(qUpperConfidenceBound(model, 0.1), q=2)
    assert (found.prod(-1) <= 0.1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": ["lr * first >= 200"]}, r"'lr \* first >= 200' cannot hold"),
        ({"constraints": ["lr * first == 2"]}, "not linear, as an equality must be"),
        ({"constraints": ["lr + momentum == 1"]}, "'momentum', which does not always apply"),
        ({"constraints": ["lr * frist <= 2"]}, "Did you mean 'first'"),
        ({"when": {"momentum": {"solver": ["SGD"]}}}, "'SGD' is none of the choices"),
        ({"when": {"momentun": {"solver": ["sgd"]}}}, "Did you mean 'momentum'"),
        ({"when": {"momentum": {"lr": [0.1]}}}, "must then be a choice or have a step"),
        ({"when": {"momentum": {"layers": [3]}}}, "'layers' is never 3"),
        ({"when": {"momentum": ["sgd"]}}, "when must be a dict such as"),
        ({"when": {"solver": {"schedule": ["flat"]}, "schedule": {"solver": ["sgd"]}}}, "in a circle"),
    ],
)
def test_bad_conditions_and_constraints_name_their_cause(options, message):
    with pytest.raises(cb.InputError, match=message):
        tuning(**options)


def test_a_rounding_error_from_a_bound_of_zero_is_named_as_zero():
    indexed = plan_of(cb.Campaign(known("x + y", cb.Box([0, 1e-20], 1)))).indexed
    row = torch.tensor([1e-17, 1e-17], dtype=torch.float64)
    assert indexed.domain.named(indexed.levers, row) == {"x": 0, "y": 1e-17}
