"""Read graphs, levers, targets and samples from the files that people have."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .graphs.files import read_graph, write_graph
    from .measurements.samples import Samples
    from .measurements.source import read_samples
    from .settings.levers import read_levers, read_space
    from .targets.target import read_target

__all__ = ["Samples", "read_graph", "read_levers", "read_samples", "read_space", "read_target", "write_graph"]

# Names load on first use, so that `io.atomic` comes without pandas and torch.
_HOME_OF = {
    "Samples": "measurements.samples",
    "read_graph": "graphs.files",
    "read_levers": "settings.levers",
    "read_samples": "measurements.source",
    "read_space": "settings.levers",
    "read_target": "targets.target",
    "write_graph": "graphs.files",
}


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOME_OF[name]}", __name__), name)
