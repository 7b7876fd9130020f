import warnings

import numpy as np
import pytest
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig, RangeParameterConfig
from ax.core.parameter_constraint import ParameterConstraint

import causal_botorch as cb
from causal_botorch.ax import attach_samples, campaign_from_client, causal_generation_strategy

from . import lab

pytestmark = lab.quiet_ax
AB = lab.ranges({"dose_a": (-1.0, 1.0), "dose_b": (-1.0, 1.0)})


def test_bounds_constraints_and_fixed_values_hold_beside_the_ball():
    parameters = [
        *lab.ranges({"dose_a": (0.1, 5.0), "dose_b": (-5.0, 5.0)}),
        ChoiceParameterConfig("dose_c", [0.3], "float"),
        ChoiceParameterConfig("site", ["north"], "str"),
        DerivedParameterConfig("total", "dose_a + dose_b", "float"),
    ]
    client = lab.own(parameters, ["dose_a + 2 * dose_b <= -0.2"])
    attach_samples(client, {}, lab.CONTROL)
    arms = [*client.get_next_trials(2).values(), lab.ask(client, fixed_parameters={"dose_a": 0.5})[1]]
    assert arms[-1]["dose_a"] == 0.5
    assert all((arm["site"], arm["total"]) == ("north", arm["dose_a"] + arm["dose_b"]) for arm in arms)
    best = campaign_from_client(client).recommend().setting
    for a, b, c in [*([arm[name] for name in lab.PARAMETERS] for arm in arms), best.values()]:
        assert a >= 0.1
        assert c == 0.3
        assert a + 2 * b <= -0.2 + 1e-9
        assert np.linalg.norm([a, b, c]) <= 1


def test_a_lever_with_no_parameter_stays_at_zero_but_earlier_data_may_use_it():
    client = lab.own(AB[:1], parameters={"dose_a": "A"})
    attach_samples(client, {"B": 2.0}, lab.CONTROL)
    attach_samples(client, {"dose_a": 0.5}, lab.CONTROL)
    lab.assert_same_belief(client, lab.by_hand(({"B": 2.0}, lab.CONTROL), ({"A": 0.5}, lab.CONTROL)))
    assert list(lab.ask(client)[1]) == ["dose_a"]
    best = campaign_from_client(client).recommend().setting
    assert (best["B"], best["C"]) == (0, 0)


def test_a_changed_search_space_is_obeyed():
    client = lab.started()
    lab.step(client)
    client._experiment.search_space["A"].update_range(0.2, 0.3)
    assert 0.2 <= lab.ask(client)[1]["A"] <= 0.3


def test_a_pool_under_the_users_own_choice_parameter():
    choice = ChoiceParameterConfig("treatment", ["B", "C"], "str", is_ordered=True)
    client = lab.own([choice], task=lab.problem(space=cb.Pool()), parameters={"treatment": "action"})
    attach_samples(client, {}, lab.CONTROL)
    assert {arm["treatment"] for arm in client.get_next_trials(3).values()} <= {"B", "C"}
    assert set(campaign_from_client(client).recommend().actions.index) == {"B", "C"}


def test_a_pool_under_the_users_own_doses():
    pool = cb.Pool([{"A": 1}, {"A": 0.5}, {"A": 2, "B": 2}, {"C": 1}, {"B": 1}])
    parameters = [RangeParameterConfig(name, (0, 2), "int") for name in "AB"]
    client = lab.own(parameters, ["A + B <= 3"], task=lab.problem(space=pool), parameters=None)
    assert set(campaign_from_client(client).recommend().actions.index) == {"A", "B"}
    assert lab.ask(client, fixed_parameters={"A": 0})[1] == {"A": 0, "B": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"configs": [*AB, ChoiceParameterConfig("dose_c", ["low"], "str")]}, "'dose_c'.*must be a number"),
        ({"configs": [*AB, *lab.ranges({"dose_c": (0, 1), "heat": (0, 1)})]}, "'heat' is none of"),
        ({"configs": AB}, "parameters names 'dose_c'"),
        ({"configs": [*AB, *lab.ranges({"dose_c": (2, 3)})]}, "No setting is allowed: 'C'"),
        ({"constraints": ["dose_a + dose_b >= 1.9"]}, "radius is 1"),
        ({"outcomes": ["cost <= 1"]}, "outcome constraint on 'cost'"),
        ({"outcomes": ["assay_a + assay_b <= 1"]}, "Add the sum to its graph"),
        ({"metrics": {"assay_a": "A", "assay_c": "C"}}, "no metric for the variable 'B'"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name_before_the_first_trial(options, message):
    client = lab.own(**options)
    with pytest.raises(cb.InputError, match=message):
        lab.ask(client)
    assert not client._experiment.trials


def test_unusable_fixed_values_and_choices_are_refused_and_an_equality_is_kept():
    client = lab.own()
    for fixed, message in [({"dose_a": 3.0}, "'dose_a' cannot be fixed at 3"), ({"dose": 0.0}, "'dose' cannot be")]:
        with pytest.raises(cb.InputError, match=message):
            lab.ask(client, fixed_parameters=fixed)
    client._experiment.search_space.add_parameter_constraints([ParameterConstraint(equality="dose_a + dose_b == 0")])
    _, arm = lab.ask(client)
    assert arm["dose_a"] == pytest.approx(-arm["dose_b"], abs=1e-12)
    choice = ChoiceParameterConfig("action", ["A", "D"], "str", is_ordered=True)
    with pytest.raises(cb.InputError, match="'D' is no action"):
        lab.ask(lab.own([choice], task=lab.problem(space=cb.Pool()), parameters=None))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"parameters": {"dose": "a"}}, "unknown lever 'a'. Did you mean 'A'"),
        ({"metrics": {"x": "A", "y": "A"}}, "both 'x' and 'y'"),
        ({"metrics": ["A"]}, "metrics must be a dict"),
        ({"distance": "mean_A"}, "measures no variable"),
    ],
)
def test_bad_name_mappings(names, message):
    with pytest.raises(cb.InputError, match=message):
        causal_generation_strategy(lab.problem(), **names)


def _report_means(client, names):
    """Run three trials, and return a campaign that was given the same results."""
    campaign = cb.Campaign(campaign_from_client(client).problem)
    for _ in range(3):
        index, arm = lab.ask(client)
        means = lab.measure(arm, 1, seed=index).round(6)
        client.complete_trial(index, {metric: float(means[variable].item()) for metric, variable in names.items()})
        means[means.columns.difference(list(names.values()))] = np.nan
        with warnings.catch_warnings(action="ignore", category=cb.CausalBotorchWarning):
            campaign.observe({lab.PARAMETERS[name]: dose for name, dose in arm.items()}, means)
    return campaign


def test_a_metric_that_is_named_like_its_variable_needs_no_mapping():
    client = lab.own(task=lab.problem(n_samples=1), objective="-C", metrics=None)
    expected = _report_means(client, {name: name for name in "ABC"}).predict({"A": 0.5})["mean"]
    (found,) = client.predict([{"dose_a": 0.5, "dose_b": 0.0, "dose_c": 0.0}])
    assert {name: mean for name, (mean, _) in found.items()} == pytest.approx(expected.to_dict())


def test_a_variable_that_the_target_does_not_depend_on_needs_no_metric():
    names = {"assay_a": "A", "assay_b": "B"}
    client = lab.own(task=cb.Problem(lab.GRAPH, {"B": 0.5}), objective="assay_b", metrics=names)
    expected = _report_means(client, names).model.weight_mean[1, 0]
    assert expected != 0
    assert campaign_from_client(client).model.weight_mean[1, 0] == pytest.approx(expected)
    assert client.predict([dict.fromkeys(lab.PARAMETERS, 0.0)])[0].keys() == names.keys()


@pytest.mark.parametrize("graph", [lab.GRAPH, cb.UnknownGraph(["A", "B", "C"], required=list(lab.GRAPH.edges))])
def test_a_distant_cause_of_the_target_needs_a_metric(graph):
    client = lab.own(task=cb.Problem(graph, {"C": 0.5}), metrics={"assay_b": "B", "assay_c": "C"})
    with pytest.raises(cb.InputError, match="no metric for the variable 'A'"):
        lab.ask(client)
