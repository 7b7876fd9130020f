"""Steer a system with a causal graph to a target mean in few experiments."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line answers before torch is imported.
_HOMES = {
    "errors": ["CausalBotorchError", "CausalBotorchWarning", "InputError"],
    "levers": ["Clamp"],
    "models.dag_blr": ["DAGBLRModel"],
    "models.prior": ["Prior"],
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f".{_HOME_OF[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
