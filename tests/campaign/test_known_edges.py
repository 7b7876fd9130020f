"""An `UnknownGraph` that Gaussian processes learn, and a graph that is trusted."""

from dataclasses import replace

import networkx as nx
import pytest

import causal_botorch as cb
from causal_botorch.campaign.problem import IndexedProblem
from causal_botorch.models.mechanisms.choice import wiring_of

NODES = ["heat", "hours", "solvent", "conversion", "tar", "profit"]
INPUTS = NODES[:3]
BOX = cb.Box(0, 1, choices={"solvent": ["THF", "MeCN", "water"]})


def problem(mechanisms="auto", **knowledge):
    return cb.Problem(
        cb.UnknownGraph(NODES, **knowledge), {"profit": cb.Maximize()}, INPUTS, BOX, mechanisms=mechanisms
    )


def causes(indexed, name):
    wiring = wiring_of(indexed.dag, indexed.levers, indexed.levers.variables.find(name))
    return {cause.partition("=")[0] for cause in wiring.input_names}


def test_only_the_required_edges_are_drawn():
    given = problem(required=[("heat", "tar"), ("tar", "profit")])
    indexed = IndexedProblem(given)
    assert indexed.unknown is given.graph and given.variables == ("conversion", "tar", "profit")
    assert list(indexed.dag.as_digraph().edges) == [("tar", "profit")]
    assert indexed.declared.spec == {"heat": ("tar",), "hours": (), "solvent": ()}
    assert indexed.mechanisms == [cb.GP()] * 3


def test_without_inputs_it_is_a_linear_mixture_unless_a_curve_is_asked_for():
    mixture = cb.Problem(cb.UnknownGraph(["a", "b"]), {"b": 1})
    assert IndexedProblem(mixture).unknown is None and IndexedProblem(mixture).dag is None
    assert IndexedProblem(replace(mixture, mechanisms={"a": "curved"})).mechanisms == [cb.GP()] * 2


def test_what_is_no_process_has_fixed_causes():
    mechanisms = {"profit": cb.Formula("conversion - heat * `solvent=THF`"), "tar": "features", "conversion": "linear"}
    indexed = IndexedProblem(problem(mechanisms, required=[("hours", "tar")], forbidden=[("heat", "conversion")]))
    assert causes(indexed, "profit") == {"conversion", "heat", "solvent"}
    assert causes(indexed, "tar") == {"hours"}
    assert causes(indexed, "conversion") == {"hours", "solvent"}
    assert indexed.declared.spec["heat"] == ()


def test_a_pool_with_a_context_starts_nonlinear_and_is_stored(tmp_path):
    pool = cb.Pool([{"heat": 0.0}, {"heat": 1.0}])
    given = cb.Problem(cb.UnknownGraph(["heat", "day", "y"]), {"y": 1}, ["heat"], pool, context=["day"])
    campaign = cb.Campaign(given, seed=0)
    assert campaign.mechanisms == "curved" and "unknown" in campaign.mechanisms_reason
    campaign.observe({"heat": 1.0, "day": 3}, {"y": 0.5}, sem={"y": 0.1})
    campaign.save(tmp_path / "campaign.json")
    loaded = cb.Campaign.load(tmp_path / "campaign.json")
    assert loaded.problem == given and loaded.dataset.observations[0].sem is not None


def test_trust_tells_problems_apart_and_is_stored(tmp_path):
    trusting = cb.Problem(nx.DiGraph([("a", "b")]), {"b": 1}, trust_graph=True)
    assert trusting != replace(trusting, trust_graph=False)
    cb.Campaign(trusting).save(tmp_path / "campaign.json")
    assert cb.Campaign.load(tmp_path / "campaign.json").problem.trust_graph is True


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: problem(required=[("tar", "heat")]), "'heat' is an input"),
        (lambda: problem("linear"), "cannot all be linear"),
        (lambda: problem({"profit": cb.Formula("convrsion")}), "Did you mean 'conversion'"),
        (lambda: problem({"profit": cb.Formula("tar")}, forbidden=[("tar", "profit")]), "formula.*forbidden"),
        (lambda: problem({"profit": cb.Formula("tar"), "tar": cb.Formula("profit")}), "formula.*cycle"),
        (lambda: problem({"profit": cb.Formula("2 * profit")}), "formula of 'profit' names itself"),
        (lambda: replace(problem(), learn_effects=False), "drop learn_effects=False"),
        (lambda: replace(problem(), trust_graph=True), "needs a drawn graph"),
        (lambda: replace(problem(), trust_graph="yes"), "trust_graph"),
        (lambda: cb.Campaign(problem(), prior="paper"), "Gaussian processes learn the graph"),
    ],
)
def test_bad_arguments_name_their_cause(build, cause):
    with pytest.raises(cb.InputError, match=cause):
        build()
