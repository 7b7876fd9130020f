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
    from .campaign.problem import Problem
    from .decision.recommendation import Recommendation
    from .definition.criteria import AtLeast, AtMost, Between, Change, Maximize, Minimize
    from .definition.levers import Clamp
    from .diagnostics.model_check import ModelCheck
    from .discovery.learning import check_graph, learn_graph
    from .discovery.mixture import DAGMixtureModel
    from .discovery.unknown import UnknownGraph
    from .errors import CausalBotorchError, CausalBotorchWarning, InputError
    from .io import read_graph, read_levers, read_samples, read_target, write_graph
    from .models.linear.model import DAGBLRModel
    from .models.linear.prior import Prior
    from .models.mechanisms.formula import Formula
    from .models.mechanisms.gp.mechanism import GP
    from .models.network.model import DAGGPModel
    from .simulation import LinearGaussianSystem
    from .spaces.continuous import Ball, Box
    from .spaces.pool import Pool

__version__ = "0.1.0"
__all__ = [
    "CIV",
    "CIVOW",
    "CV",
    "GP",
    "AtLeast",
    "AtMost",
    "Ball",
    "BestAction",
    "Between",
    "Box",
    "Campaign",
    "CausalBotorchError",
    "CausalBotorchWarning",
    "Change",
    "Clamp",
    "DAGBLRModel",
    "DAGGPModel",
    "DAGMixtureModel",
    "ErrorReduction",
    "Formula",
    "InputError",
    "LinearGaussianSystem",
    "MaxV",
    "Maximize",
    "Minimize",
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
    "diagnostics.model_check": ["ModelCheck"],
    "errors": ["CausalBotorchError", "CausalBotorchWarning", "InputError"],
    "discovery.learning": ["check_graph", "learn_graph"],
    "io": ["read_graph", "read_levers", "read_samples", "read_target", "write_graph"],
    "definition.criteria": ["AtLeast", "AtMost", "Between", "Change", "Maximize", "Minimize"],
    "definition.levers": ["Clamp"],
    "models.mechanisms.formula": ["Formula"],
    "models.mechanisms.gp.mechanism": ["GP"],
    "models.network.model": ["DAGGPModel"],
    "models.linear.model": ["DAGBLRModel"],
    "models.linear.prior": ["Prior"],
    "campaign.problem": ["Problem"],
    "decision.recommendation": ["Recommendation"],
    "simulation": ["LinearGaussianSystem"],
    "spaces.continuous": ["Ball", "Box"],
    "spaces.pool": ["Pool"],
    "discovery.mixture": ["DAGMixtureModel"],
    "discovery.unknown": ["UnknownGraph"],
}
_PUBLIC_MODULES = ("ax", "benchmark", "io", "report")


def __getattr__(name: str) -> Any:
    if name in _PUBLIC_MODULES:
        return import_module(f".{name}", __name__)
    for module, names in _HOMES.items():
        if name in names:
            value = globals()[name] = getattr(import_module(f".{module}", __name__), name)
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
