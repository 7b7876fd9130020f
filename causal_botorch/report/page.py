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
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from .. import __version__
from ..definition.levers import Setting
from . import charts, frontier, listings, network, paths, responses, words
from .findings import Findings
from .stopping import should_stop

# A picture is drawn again for a phone, so many inches wide.
_NARROW = 4.2
_MOST_ROWS = 30
_MOST_LEVERS = 12
# A table that is not folded away has so many rows.
_MOST_IN_SIGHT = 12
_MOST_VARIABLES = 20
# Effects that the campaign does not learn need a fit of their own, which is slow past this many.
_MOST_EFFECTS = 10_000
# Text stays text, so that the browser finds a font for any script. The salt makes the file reproducible.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "causal-botorch", "svg.image_inline": True, "savefig.bbox": None}
_SVG |= {"figure.autolayout": False, "figure.constrained_layout.use": False}
_NO_GLYPH = "Glyph .* missing|Matplotlib currently does not support"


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
        warnings.filterwarnings("ignore", _NO_GLYPH)
        # With a layout engine, saving would draw everything twice.
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
        figure.set_layout_engine(engine)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _picture(draw: Callable[[Findings], Figure | None], found: Findings) -> _Picture | None:
    # The page has the graph's scores in another place.
    figure = network.graph(found, with_scores=False) if draw is network.graph else draw(found)
    if figure is None:
        return None
    wide = data_uri(figure)
    if draw is network.graph:
        figure = network.graph(found, _NARROW, with_scores=False)
    else:
        figure.set_figwidth(_NARROW)
    return _Picture(figure.get_suptitle(), wide, data_uri(figure))


def _pictures(found: Findings) -> dict[str, _Picture | None]:
    """By name, each picture that says something about this campaign, and None for the others."""
    is_quick = found.problem.learn_effects or len(found.variables) * len(found.levers) <= _MOST_EFFECTS
    has_curves = found.is_curved or found.has_inputs
    is_tried = any(one.setting for one in found.experiments)
    wanted: dict[Callable[[Findings], Figure | None], object] = {
        charts.actions: not found.has_inputs,
        charts.means: found.targeted.sum() > _MOST_VARIABLES,
        frontier.frontier: found.problem.pareto,
        charts.progress: len(found.experiments) > 1 and not found.names_actions,
        charts.held_out: True,
        charts.effects: is_quick and is_tried and not has_curves and not found.effects.empty,
        responses.responses: has_curves,
        paths.paths: found.campaign.n_samples and not found.paths.empty,
        network.graph: found.has_edges,
    }
    return {draw.__name__: _picture(draw, found) if is_wanted else None for draw, is_wanted in wanted.items()}


def _least_width(listing: listings.Listing) -> float:
    """How wide a table is with no word broken, in ems of Matplotlib's font, which is as wide as any browser's."""
    font = FontProperties(family="DejaVu Sans", size=1)
    columns = [set(" ".join(cells).split()) for cells in zip(listing.header, *listing.rows, strict=True)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _NO_GLYPH)
        widths = [[text_to_path.get_text_width_height_descent(w, font, False)[0] for w in own] for own in columns]
    return sum(max(own, default=0.0) for own in widths)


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
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(count=words.count, shown=words.shown, least_width=_least_width)
    template = environment.from_string(files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8"))
    return template.render(
        found=found,
        words=words,
        listings=listings,
        suggestions=suggestions,
        stops=should_stop(found, suggestions),
        cautions=found.check.warnings if cautions is None else cautions,
        pictures=_pictures(found),
        notes=notes,
        beside=beside,
        next_step=next_step,
        most_rows=_MOST_ROWS,
        most_levers=_MOST_LEVERS,
        most_variables=_MOST_VARIABLES,
        most_in_sight=_MOST_IN_SIGHT,
        version=__version__,
    )
