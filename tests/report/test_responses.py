import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import causal_botorch as cb
from causal_botorch import report

from .. import labs


@pytest.mark.slow
def test_the_curves_are_the_predictions_through_the_recommendation():
    campaign = labs.explored(labs.reactor_problem(), labs.reactor, 12)
    best, panels = campaign.recommend().setting, report.plot_responses(campaign).axes
    axes = next(axes for axes in panels if axes.get_xlabel() == "heat")
    (doses, means), band = axes.lines[0].get_data(), axes.collections[0].get_paths()[0].vertices
    predicted = campaign.predict(best | {"heat": 200.0}).loc["tar"]
    assert len(panels) == 4 and (doses[0], doses[-1]) == (150, 200)
    assert_allclose(means[-1], predicted["mean"])
    assert_allclose(np.ptp(band[band[:, 0] == 200, 1]), 2 * 1.96 * predicted["std"])


@pytest.mark.slow
def test_inputs_far_from_zero_are_not_compared_with_a_control(tmp_path):
    report.write_report(labs.explored(labs.reactor_problem(), labs.reactor, 6), tmp_path / "r.html")
    assert "middle of the space" in report.plot_means(cb.Campaign(labs.reactor_problem())).axes[0].get_xlabel()
    assert "The model is nonlinear" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_levers_that_only_clamp_have_no_curve():
    problem = cb.Problem(
        nx.DiGraph([("a", "b")]), {"b": 1.0}, {"hold": {"a": cb.Clamp(1.0)}}, cb.Pool([{}, {"hold": 1}])
    )
    assert report.plot_responses(cb.Campaign(problem)).axes[0].texts[0].get_text() == "No lever has a range of doses."
