import io
import itertools

import matplotlib as mpl
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text

import causal_botorch as cb
from causal_botorch import report
from causal_botorch.report.contrast import directions
from causal_botorch.report.layers import lay_out

from .conftest import NAMES, screen

PLOTS = [getattr(report, name) for name in report.__all__ if name.startswith("plot_")]


def points(figure, label):
    [dots] = [part for part in figure.axes[0].collections if part.get_label().startswith(label)]
    return np.asarray(dots.get_offsets())


def row_names(figure):
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


@pytest.mark.slow
@pytest.mark.parametrize("plot", PLOTS)
def test_a_figure_shows_names_as_text_and_leaves_global_state(plot, campaign):
    settings = dict(dict.items(mpl.rcParams))
    if plot is report.plot_frontier:
        campaign = screen(target={"$x$": cb.Maximize(), "$\\nope{$": cb.Minimize()}, pareto=True)
    figure = plot(campaign)
    figure.savefig(io.BytesIO(), format="raw", dpi=30)  # Typesetting `\nope` would raise.
    named = [text for text in figure.findobj(Text) if "$" in text.get_text()]
    assert named
    assert not any(text.get_parse_math() for text in named)
    assert figure.canvas.manager is None
    assert dict(dict.items(mpl.rcParams)) == settings


@pytest.mark.slow
def test_means_are_changes_from_the_control_in_the_units_of_the_distance():
    campaign = screen(list("abc"), target={"b": -2.0, "c": 1.0}, scale={"c": 4.0})
    figure, control = report.plot_means(campaign), campaign.predict({})["mean"]
    change = campaign.predict(campaign.recommend().setting)["mean"] - control
    assert row_names(figure) == ["b", "c"]
    assert points(figure, "target")[:, 0] == pytest.approx([-2 - control["b"], (1 - control["c"]) / 4])
    assert points(figure, "predicted")[:, 0] == pytest.approx([change["b"], change["c"] / 4])


def test_actions_are_the_recommendations(campaign):
    figure, actions = report.plot_actions(campaign), campaign.recommend().actions
    assert row_names(figure)[0] == "$x$"
    assert points(figure, "predicted")[:, 0] == pytest.approx(actions["distance"].to_numpy())
    spans = np.array(figure.axes[0].collections[0].get_segments())[:, :, 0]
    assert spans[:, 0] == pytest.approx(np.minimum(actions["lower"], actions["distance"]))
    assert spans[:, 1] == pytest.approx(actions["upper"])


def test_the_lever_that_breaks_its_label_comes_first(campaign):
    figure = report.plot_effects(campaign)
    assert row_names(figure)[0] == "<b> → <b>"
    assert points(figure, "nominal")[0, 0] == -2
    assert points(figure, "learned")[0, 0] == pytest.approx(-1, abs=0.2)


def test_progress_uses_only_the_experiments_until_then(campaign):
    figure, replay = report.plot_progress(campaign), cb.Campaign(campaign.problem, seed=0)
    expected, measured = [], []
    for setting, rows in campaign.observations:
        replay.observe(setting, rows)
        expected.append(replay.recommend().distance)
        measured.append(np.linalg.norm(rows.mean() - pd.Series(campaign.problem.target)))
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(expected)
    assert points(figure, "an experiment")[:, 1] == pytest.approx(measured)
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["control", "<b>", "$x$"]


def test_the_graph_has_its_weights_and_marks_the_recommendation(campaign):
    axes, weights = report.plot_graph(campaign).axes[0], campaign.model.weight_mean
    texts = {text.get_text(): text for text in axes.texts}
    assert {f"{weights[i + 1, i]:.2g}" for i in range(4)} <= texts.keys()
    assert [name for name, text in texts.items() if text.get_color() == "white"] == ["$x$"]
    assert np.all(np.diff([texts[name].get_position()[1] for name in NAMES[:4]]) > 0)


def test_an_unknown_graphs_edges_fade_with_their_probability():
    campaign = cb.Campaign(cb.Problem(cb.UnknownGraph(list("abcd")), {"a": 1.0}), seed=0)
    noise = np.random.default_rng(0).normal(size=(25, 4))
    campaign.observe({}, noise @ np.array([[1, 2, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0.5], [0, 0, 0, 1]]))
    odds = campaign.model.edge_probability.numpy()
    joined = (odds + odds.T)[np.triu_indices(4, 1)]
    arrows = report.plot_graph(campaign).findobj(FancyArrowPatch)
    assert sorted(arrow.get_alpha() for arrow in arrows) == pytest.approx(sorted(joined[joined >= 0.2]))
    assert arrows[0].get_linestyle() == "--"  # Control samples cannot tell a -> b from b -> a.


def test_contrastive_pca_finds_the_shift_and_not_the_shared_noise():
    rng = np.random.default_rng(0)
    control, treated = rng.normal(size=(2, 4000, 4)) * [5, 1, 1, 1] + 7
    treated[:, 2] -= 3
    basis = directions(treated, control)
    assert basis[2, 0] < -0.95
    shift = treated.mean(0) - control.mean(0)
    contrast = np.cov(treated.T, bias=True) + np.outer(shift, shift) - np.cov(control.T, bias=True)
    assert abs(basis) == pytest.approx(abs(scipy.linalg.eigh(contrast)[1][:, [-1, -2]]))


@pytest.mark.parametrize("seed", range(8))
def test_boxes_never_overlap_and_edges_pass_between_them(seed):
    rng = np.random.default_rng(seed)
    widths = dict(enumerate(rng.uniform(0.3, 1.7, 25)))
    pairs = rng.permutation(list(itertools.combinations(range(25), 2)))[: 6 * seed]
    edges = [tuple(rng.permutation(pair).tolist()) for pair in pairs]  # With cycles.
    boxes, routes = lay_out(widths, edges, 6.6)
    for a, b in itertools.combinations(widths, 2):
        assert boxes[a][1] != boxes[b][1] or abs(boxes[a][0] - boxes[b][0]) > (widths[a] + widths[b]) / 2
    for (a, b), route in routes.items():
        assert (route[0], route[-1]) == (boxes[a], boxes[b])
        for x, row in route[1:-1]:
            assert all(row != level or abs(x - middle) > widths[i] / 2 for i, (middle, level) in boxes.items())


@pytest.mark.slow
@pytest.mark.parametrize("plot", [report.plot_graph, report.plot_means, report.plot_actions])
def test_no_names_overlap_at_500_variables(plot, large):
    figure = plot(large)
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw_without_rendering()
    names = [text for text in figure.findobj(Text) if text.get_visible() and text.get_text() in large.problem.variables]
    boxes = [text.get_window_extent(renderer) for text in names]
    assert 1 <= len(boxes) <= 30
    assert min(text.get_fontsize() for text in names) >= 8
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)


@pytest.mark.slow
@pytest.mark.parametrize("width", [4.2, 7.0])
def test_no_label_covers_a_dot_or_another_label(width, large, campaign):
    for figure in (report.plot_means(large), report.plot_contrastive_pca(campaign)):
        figure.set_figwidth(width)
        renderer = FigureCanvasAgg(figure).get_renderer()
        figure.draw_without_rendering()
        [axes] = figure.axes
        boxes = [Text.get_window_extent(label, renderer) for label in axes.texts]
        assert boxes and not any(box.overlaps(axes.bbox) for box in boxes)
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.fixture(scope="module")
def large():
    system = cb.LinearGaussianSystem.random(500, edge_probability=0.008, seed=0)
    campaign = cb.Campaign(cb.Problem(system.graph, system.mean(system.random_setting(3, seed=0))), seed=0)
    campaign.observe({}, system.sample({}, 200))
    return campaign


@pytest.mark.parametrize("plot", PLOTS)
def test_one_clamped_variable_and_no_samples_still_give_a_figure(plot):
    problem = cb.Problem(nx.empty_graph(["a"], nx.DiGraph), {"a": 1.0}, {"on": {"a": cb.Clamp(1.0)}}, cb.Pool())
    figure = plot(cb.Campaign(problem, seed=0))
    figure.draw_without_rendering()
    assert figure.get_suptitle()
    with pytest.raises(cb.InputError, match="must be a Campaign"):
        plot(problem)
