"""The report of a process with a choice, a mixture, a context, a failure and two objectives."""

import re

import numpy as np
import pytest

import causal_botorch as cb
from causal_botorch import report
from causal_botorch.campaign.plan import Plan
from causal_botorch.report import charts, frontier, listings, network, page, responses, words
from causal_botorch.report.findings import Findings

from .. import process

pytestmark = pytest.mark.filterwarnings("error::causal_botorch.errors.CausalBotorchWarning")
RUN = {"solvent": "THF", "a": 1, "b": 0, "c": 0, "heat": 140}


@pytest.fixture(scope="module")
def found():
    campaign = process.campaign(target={"y": cb.Maximize(), "z": cb.Minimize()}, pareto=True, mechanisms="linear")
    campaign.observe_failure(RUN | {"humidity": 50})
    return Findings(campaign)


@pytest.mark.slow
def test_the_page_has_every_input_and_no_dose(found, monkeypatch):
    # Saving the pictures is slow, and other tests do it.
    monkeypatch.setattr(page, "data_uri", lambda figure: " ".join(text.get_text() for text in figure.findobj(_is_text)))
    text = page.render(found, [RUN])
    assert "dose" not in text.lower() and "on average over humidity" in text
    assert re.search("<h3>Best so far: solvent MeCN, a at 1, b at 0, c at 0, heat at [0-9]+</h3>", text)
    cells = re.findall("<td.*?>(.*?)</td>", text.partition('id="suggestions"')[2].partition("</table>")[0])
    y, z, _, success = found.campaign.assess([RUN]).iloc[0]
    assert cells == ["1", "THF", "1", "0", "0", "140", words.number(y), words.number(z), words.percent(success)]


def test_progress_shows_the_best_measured_value_and_searches_no_more(found, monkeypatch):
    best = found.best.objective
    monkeypatch.setattr(Plan, "recommend", None)
    today, record, *_ = charts.progress(found).axes[0].lines
    runs = process.runs()
    assert today.get_ydata() == pytest.approx([best])
    assert record.get_ydata() == pytest.approx(np.maximum.accumulate(runs["y"] - runs["z"]).tolist())


def _is_text(artist):
    return hasattr(artist, "get_text")


@pytest.mark.slow
def test_the_frontier_is_drawn_and_listed_with_the_recommendation(found):
    axes = frontier.frontier(found).axes[0]
    np.testing.assert_array_equal(np.transpose(axes.lines[0].get_data()), found.campaign.frontier()[["y", "z"]])
    np.testing.assert_allclose(axes.collections[-1].get_offsets()[0], found.predicted["mean"], rtol=1e-6)
    rows = listings.frontier(found, 4).rows
    assert len(rows) <= 4 and [row[5] for row in rows if row[0] == "best"] == [f"{found.best.setting['heat']:g}"]


def test_the_graph_has_the_inputs_and_their_slopes(found):
    texts = {text.get_text() for text in network.graph(found).axes[0].texts}
    assert {*process.LEVERS, "humidity", "y", "z", "0.01"} <= texts


def test_an_inputs_effect_is_drawn_over_its_range(found):
    axes = charts.effects(found).axes[0]
    row = [label.get_text() for label in axes.get_yticklabels()].index("heat → z")
    assert axes.collections[-1].get_offsets()[row, 0] == pytest.approx(0.8, abs=0.01)


def test_the_baseline_and_the_curves_keep_the_mixture(found):
    assert [found.baseline[name] for name in "abc"] == pytest.approx([1 / 3] * 3)
    sweeps = {sweep.name: sweep for sweep in responses._sweeps(found)}
    assert sweeps.keys() == set(process.LEVERS) and sweeps["solvent"].options == tuple(process.SOLVENTS)
    fractions = [found.levers.inputs[name][0] for name in "abc"]
    for sweep in (responses._over_range(found, name) for name in "abc"):
        assert sweep.places[[0, -1]] == pytest.approx([0, 1], abs=1e-6)
        assert sweep.settings[:, fractions].sum(-1).numpy() == pytest.approx(1)
    assert len(responses.responses(found).axes) == 6


def test_a_report_takes_a_context_and_a_baseline(found, monkeypatch, tmp_path):
    monkeypatch.setattr(page, "render", lambda found, runs: " ".join([*words.answer(found), *runs[0]]))
    path = tmp_path / "report.html"
    report.write_report(found.campaign, path, suggestions=iter([RUN]), context={"humidity": 31}, baseline=RUN)
    y, z = found.campaign.predict(RUN | {"humidity": 31})["mean"]
    text = path.read_text()
    assert f"against {words.number(y - z)} for the baseline" in text and "for humidity at 31" in text
    assert text.endswith("solvent a b c heat")
