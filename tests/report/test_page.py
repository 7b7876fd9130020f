import base64
import math
import re
from xml.etree import ElementTree

import networkx as nx
import pytest

import causal_botorch as cb
from causal_botorch.report import charts, listings, words, write_report
from causal_botorch.report.findings import Findings

from .conftest import screen

LONG = "a_name_with_no_space_" * 5


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(screen(["<b>", "$x$", "[red]", "<script>", LONG]), path, suggestions=[{"[red]": 1, LONG: 1}])
    return path.read_text(encoding="utf-8")


@pytest.mark.slow
def test_in_a_browser_wide_and_narrow(browse, page):
    narrow, wide = browse(page, 320, 1280)
    for facts in (narrow, wide):
        assert facts["overflow"] == 0 and facts["cut"] == []
        assert len(facts["images"]) == 5 and all(facts["images"])
        assert set(facts["references"]) == {"data:", "#doub"}
        assert facts["requests"] == []
        assert facts["injected"] == 0
        assert "Best so far: $x$" in facts["text"]
        assert all(name in facts["text"] for name in ("<b>", "<script>", f"[red] + {LONG}"))
    assert narrow["images"][0] < wide["images"][0]


def test_the_pictures_hold_names_as_text_and_refer_to_nothing_outside(page):
    pictures = [ElementTree.fromstring(base64.b64decode(code)) for code in re.findall(r'base64,([^"]+)', page)]
    assert {"<b>", "$x$", "[red]", "<script>"} <= set(pictures[0].itertext())
    links = [value for svg in pictures for node in svg.iter() for key, value in node.items() if key.endswith("href")]
    assert links and all(link.startswith(("#", "data:")) for link in links)


def test_the_page_has_the_checks_warning(page):
    assert re.search(r"<li>Lever &#39;&lt;b&gt;&#39;", page)


def test_a_report_needs_no_samples_and_a_mistake_leaves_the_old_one(tmp_path):
    campaign, path = cb.Campaign(cb.Problem(nx.DiGraph([("a", "b")]), {"b": 1.0}), seed=0), tmp_path / "report.html"
    write_report(campaign, path)
    before = path.read_text(encoding="utf-8")
    assert "There are no samples yet" in before
    with pytest.raises(cb.InputError, match="unknown lever 'c'"):
        write_report(campaign, path, suggestions=[{"c": 1}])
    assert path.read_text(encoding="utf-8") == before
    assert list(tmp_path.iterdir()) == [path]


def test_the_answer_says_what_was_tried_and_when_nothing_helps(campaign):
    text = " ".join(words.answer(Findings(campaign)))
    assert f"to be {campaign.recommend().distance:.3g} (95% interval" in text
    assert "$x$ has been measured in 40 samples" in text and not re.search(r"\b[Ii]t is|\bIt\b", text)
    hopeless = screen(list("abc"), target={"c": 5.0}, space=cb.Pool([{"c": 1}]))
    text = " ".join(words.answer(Findings(hopeless)))
    assert "no nearer" in text and "c is a leap: untried" in text


def test_free_doses_lead_with_the_expected_distance_and_its_central_interval():
    found = Findings(screen(list("abc"), space=cb.Ball(2.0)))
    value, lower, upper = found.lead
    assert value == found.best.expected_distance
    assert found.best.probability_within(lower) == pytest.approx(0.025, abs=0.005)
    assert found.best.probability_within(upper) == pytest.approx(0.975, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "wishes", "says"),
    [
        ({"b": cb.Change(-2.0)}, ["(down 2)"], "the distance to the target"),
        ({"b": cb.Minimize(), "c": cb.AtMost(2)}, ["min", "at most 2"], "expect b to be"),
        ({"a": cb.Maximize(), "b": cb.Minimize(0.5)}, ["max", "min"], "expect a - 0.5 b to be"),
        ({"b": cb.Between(-3, -1)}, ["-3 to -1"], "that b keeps the limits"),
    ],
)
def test_each_kind_of_target_is_shown_beside_the_control(target, wishes, says):
    campaign = screen(list("abc"), target=target)
    found = Findings(campaign)
    rows = listings.wanted(found, len(target)).rows
    assert [row[:2] for row in rows] == [[name, words.number(campaign.predict({})["mean"][name])] for name in target]
    assert all(row[2].endswith(wish) for row, wish in zip(rows, wishes, strict=True))
    assert says in " ".join(words.answer(found))
    for draw in (charts.means, charts.actions, charts.progress):
        assert draw(found).axes[0].collections


def test_a_screen_shows_what_each_action_measured(campaign):
    listing = listings.measured(Findings(campaign), 1)
    by_name = {words.spell(setting): rows.mean() for setting, rows in campaign.observations}
    assert [row[0] for row in listing.rows] == ["$x$", "control"] and listing.more == "and 1 more condition"
    for name, samples, *means, distance in listing.rows:
        expected = {words.shown(variable): f"{mean:.3g}" for variable, mean in by_name[name].items()}
        assert samples == "40" and means == [expected[heading] for heading in listing.header[2:-1]]
        assert distance == f"{math.dist(by_name[name], campaign.problem.target.values()):.3g}"


@pytest.mark.parametrize(("target_samples", "says"), [(None, "meet the target"), (40, "given the target's samples")])
def test_only_a_measured_target_is_said_to_come_from_an_action(target_samples, says):
    found = Findings(screen(list("abc"), target={"a": 0.0, "b": 0.0, "c": -3.0}, target_samples=target_samples))
    [sentence] = words.reconciliation(found)
    assert says in sentence and not re.search(r"\d", sentence)
    assert " ".join(words.answer(found)).count("distance") == 1


def test_numbers_and_settings_in_words():
    assert [words.percent(share) for share in (0, 0.5, 0.996)] == ["<1%", "50%", ">99%"]
    assert [words.number(x) for x in (-0.0, 0.12345, 14377.2, float("nan"))] == ["0", "0.123", "14,377", "-"]
    assert words.spell({"a": 0.0}) == "control"
    assert words.spell({"a": 1.0, "b\n": 1.0}) == "a + b\\n"
    assert words.spell({"a": 0.1, "b": -2.0, "c": 1.0}, 2) == "b at -2, c at 1 and 1 at smaller doses"
