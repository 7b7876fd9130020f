"""The HTML page."""

import base64
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from io import BytesIO

import matplotlib as mpl
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from .. import __version__
from ..definition.levers import Setting
from . import charts, contrast, frontier, listings, network, paths, responses, words
from .findings import Findings

_NARROW, _MOST_ROWS, _MOST_LEVERS, _MOST_WANTED = 4.2, 30, 12, 10
# Effects that the campaign does not learn need a fit of their own, which is slow past this many.
_MOST_EFFECTS = 10_000
# Text stays text, so that the browser finds a font for any script. The salt makes the file reproducible.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "causal-botorch", "svg.image_inline": True, "savefig.bbox": None}
_SVG |= {"figure.autolayout": False, "figure.constrained_layout.use": False}


@dataclass(frozen=True)
class _Picture:
    """A figure as data URIs, for a desk and for a phone."""

    alt: str
    wide: str
    narrow: str


def data_uri(figure: Figure) -> str:
    """The figure as an SVG image that needs no file."""
    buffer = BytesIO()
    with mpl.rc_context(_SVG), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        # With a layout engine, saving would draw everything twice.
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
        figure.set_layout_engine(engine)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _picture(draw: Callable[[Findings], Figure], found: Findings) -> _Picture:
    figure = draw(found)
    wide = data_uri(figure)
    if draw is network.graph:
        figure = network.graph(found, _NARROW)
    else:
        figure.set_figwidth(_NARROW)
    return _Picture(figure.get_suptitle(), wide, data_uri(figure))


def render(
    found: Findings,
    suggestions: Sequence[Setting],
    *,
    notes: Sequence[str] = (),
    cautions: Sequence[str] | None = None,
    beside: str = "",
    next_step: str = "",
) -> str:
    """The page. `notes` say what was read, and `cautions` are the warnings, by default the model check's.

    `beside` says what is to be run beside the suggestions, and `next_step` which sheet to fill in.
    """
    drawers: dict[str, Callable[[Findings], Figure]] = {"actions": charts.actions, "means": charts.means}
    if found.has_edges:
        drawers["graph"] = network.graph
    if found.campaign.n_samples and not found.paths.empty:
        drawers["paths"] = paths.paths
    if found.problem.pareto:
        drawers["frontier"] = frontier.frontier
    if found.is_curved:
        drawers["responses"] = responses.responses
    is_quick = len(found.variables) * len(found.levers) <= _MOST_EFFECTS
    is_tried = any(one.setting for one in found.experiments)
    if (found.problem.learn_effects or is_quick) and is_tried and not found.is_curved and not found.effects.empty:
        drawers["effects"] = charts.effects
    if len(found.experiments) > 1:
        drawers["progress"] = charts.progress
    if contrast.can_draw(found):
        drawers["contrast"] = contrast.contrastive_pca
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(count=words.count, shown=words.shown)
    template = environment.from_string(files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8"))
    return template.render(
        found=found,
        headline=words.headline(found),
        answer=words.answer(found),
        suggestions=[words.spell_in(found, setting, _MOST_LEVERS) for setting in suggestions],
        next_runs=listings.next_runs(found, suggestions),
        about_next_runs=words.about_next_runs(found),
        gain=words.gain(found, suggestions),
        largest_path=words.largest_path(found),
        about_baseline=words.about_baseline(found),
        frontier=listings.frontier(found, _MOST_WANTED) if found.problem.pareto else None,
        cautions=found.check.warnings if cautions is None else cautions,
        wanted=listings.wanted(found, _MOST_WANTED),
        quantity=words.quantity(found),
        may_be_off=listings.may_be_off(found),
        ranking=listings.ranking(found, _MOST_ROWS),
        fit=listings.fit(found, _MOST_ROWS),
        pictures={name: _picture(draw, found) for name, draw in drawers.items()},
        notes=notes,
        beside=beside,
        next_step=next_step,
        loops=words.loops(found),
        repairs=words.repairs(found),
        scores=words.scores(found),
        version=__version__,
    )
