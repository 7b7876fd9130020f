"""Pictures of a `Campaign`, and one HTML file that holds them.

Each `plot_` function returns a `matplotlib.figure.Figure` that pyplot does not know of. Save it with `savefig`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .public import (
        plot_actions,
        plot_contrastive_pca,
        plot_effects,
        plot_frontier,
        plot_graph,
        plot_means,
        plot_paths,
        plot_progress,
        plot_responses,
        write_report,
    )

__all__ = [
    "plot_actions",
    "plot_contrastive_pca",
    "plot_effects",
    "plot_frontier",
    "plot_graph",
    "plot_means",
    "plot_paths",
    "plot_progress",
    "plot_responses",
    "write_report",
]


def __getattr__(name: str) -> Any:
    """Names load on first use, so that the terminal's words come without Matplotlib."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".public", __name__), name)


def __dir__() -> list[str]:
    return __all__
