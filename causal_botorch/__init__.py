"""Steer a system with a causal graph to a target mean in few experiments."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .acquisition.baselines import CV, MaxV, MutualInformation
    from .acquisition.best_action import BestAction
    from .acquisition.civ import CIV, CIVOW
    from .acquisition.error_reduction import ErrorReduction
    from .acquisition.objective import NegativeDistance
    from .acquisition.table import register_acquisition
    from .campaign import Campaign
    from .diagnostics import ModelCheck
    from .errors import CausalBotorchError, CausalBotorchWarning, InputError
    from .graph_learning import check_graph, learn_graph
    from .io import read_graph, read_levers, read_samples, read_target, write_graph
    from .levers import Clamp
    from .models.dag_blr import DAGBLRModel
    from .models.prior import Prior
    from .problem import Problem
    from .recommendation import Recommendation
    from .simulation import LinearGaussianSystem
    from .spaces.continuous import Ball, Box
    from .spaces.pool import Pool
    from .structure.mixture import DAGMixtureModel
    from .structure.unknown import UnknownGraph

__version__ = "0.1.0"
__all__ = [
    "CIV",
    "CIVOW",
    "CV",
    "Ball",
    "BestAction",
    "Box",
    "Campaign",
    "CausalBotorchError",
    "CausalBotorchWarning",
    "Clamp",
    "DAGBLRModel",
    "DAGMixtureModel",
    "ErrorReduction",
    "InputError",
    "LinearGaussianSystem",
    "MaxV",
    "ModelCheck",
    "MutualInformation",
    "NegativeDistance",
    "Pool",
    "Prior",
    "Problem",
    "Recommendation",
    "UnknownGraph",
    "check_graph",
    "learn_graph",
    "read_graph",
    "read_levers",
    "read_samples",
    "read_target",
    "register_acquisition",
    "write_graph",
]

# Names load on first use, so that the command line answers before torch is imported.
_HOMES = {
    "acquisition.baselines": ["CV", "MaxV", "MutualInformation"],
    "acquisition.best_action": ["BestAction"],
    "acquisition.civ": ["CIV", "CIVOW"],
    "acquisition.error_reduction": ["ErrorReduction"],
    "acquisition.objective": ["NegativeDistance"],
    "acquisition.table": ["register_acquisition"],
    "campaign": ["Campaign"],
    "diagnostics": ["ModelCheck"],
    "errors": ["CausalBotorchError", "CausalBotorchWarning", "InputError"],
    "graph_learning": ["check_graph", "learn_graph"],
    "io": ["read_graph", "read_levers", "read_samples", "read_target", "write_graph"],
    "levers": ["Clamp"],
    "models.dag_blr": ["DAGBLRModel"],
    "models.prior": ["Prior"],
    "problem": ["Problem"],
    "recommendation": ["Recommendation"],
    "simulation": ["LinearGaussianSystem"],
    "spaces.continuous": ["Ball", "Box"],
    "spaces.pool": ["Pool"],
    "structure.mixture": ["DAGMixtureModel"],
    "structure.unknown": ["UnknownGraph"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            value = globals()[name] = getattr(import_module(f".{module}", __name__), name)
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
