"""The one table of acquisition functions by name, for `Campaign`, Ax, the command line and the benchmark."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from .. import validation
from ..definition.target import Target
from ..errors import InputError
from .baselines import CV, MaxV, MutualInformation
from .civ import CIV, CIVOW
from .error_reduction import ErrorReduction
from .proposals import Greedy, Random, Thompson
from .stock import UpperBound, constraints_of, noisy_improvement, objective_of

Factory = Callable[..., AcquisitionFunction]
# A factory that takes `**kwargs` gets these. It gets `X_baseline`, `objective` and `constraints` by naming them.
_COMMON = ("target", "space", "n_samples", "scale", "X_pending")
# Where no experiment helps the worst variable, the mean over all decides, with this weight.
_TIE_BREAK = 1e-3


def _auto(model: Model, **common: Any) -> AcquisitionFunction:
    """It stands for the default, which `campaign.methods` replaces where another suits the target or the space."""
    return ErrorReduction(model, **common)


FACTORIES: dict[str, Factory] = {
    "auto": _auto,
    "civ": CIV,
    "civ-ow": CIVOW,
    "ei": noisy_improvement,
    "ucb": UpperBound,
    "mi": MutualInformation,
    "maxv": partial(MaxV, tie_break=_TIE_BREAK),
    "cv": partial(CV, tie_break=_TIE_BREAK),
    "greedy": Greedy,
    "random": Random,
    "thompson": Thompson,
}
BUILT_IN = tuple(FACTORIES)


def register_acquisition(name: str, factory: Factory) -> None:
    """Give a factory a name, by which a `Campaign` finds it and a saved Ax experiment refers to it.

    Call it in every process that opens the experiment.

    Args:
        name: Any text but a built-in acquisition's name.
        factory: A function or class that takes the model, and returns a BoTorch acquisition function.
            `Campaign` lists the keywords that it may take.

    Raises:
        InputError: If the name is empty or built in, or the factory cannot be called.
    """
    if not isinstance(name, str) or not name or name in BUILT_IN:
        raise InputError(f"name must be a text other than {validation.listing(BUILT_IN, 20)}, got {name!r}.")
    if not callable(factory):
        raise InputError(f"factory must be callable, got {factory!r}.")
    FACTORIES[name] = factory_of(factory)


def name_of(acquisition: str | Factory) -> str | None:
    """The name under which this is in the table, if any."""
    return next((name for name, factory in FACTORIES.items() if acquisition in (name, factory)), None)


def factory_of(acquisition: str | Factory) -> Factory:
    """Look a name up, or check that a factory can be called."""
    if isinstance(acquisition, str):
        if acquisition not in FACTORIES:
            close = validation.near_match(acquisition, FACTORIES)
            hint = "" if close is None else f" Did you mean {close!r}?"
            raise InputError(
                f"Unknown acquisition {acquisition!r}.{hint} The choices are {validation.listing(FACTORIES, 20)}."
            )
        return FACTORIES[acquisition]
    if isinstance(acquisition, torch.nn.Module) or not callable(acquisition):
        raise InputError(f"acquisition must be a name or a factory that takes the model, got {acquisition!r}.")
    wanted_by(acquisition)
    return acquisition


def require_suitable(factory: Factory, target: Target, *, pareto: bool) -> None:
    """Refuse a built-in acquisition that cannot serve this target, before any experiment is spent."""
    name = name_of(factory)
    if pareto and name not in ("auto", "ei", "random"):
        raise InputError(f'Several objectives steer by hypervolume: use "auto", not {name or factory!r}.')
    if name == "ucb" and target.has_limits:
        raise InputError('The acquisition "ucb" cannot keep limits. Use "auto" or "ei".')
    if name in ("civ", "civ-ow", "mi", "maxv", "cv") and not target.count:
        raise InputError(
            f"The acquisition {name!r} steers to values, and this target has none. "
            'With Maximize, Minimize or limits alone, use "auto", "ei", "ucb", "thompson", "greedy" or "random".'
        )


def needs_linear(factory: Factory) -> bool:
    """Whether a factory is known to refuse a nonlinear model."""
    return getattr(factory.func if isinstance(factory, partial) else factory, "needs_linear", False)


def wanted_by(factory: Factory) -> list[str]:
    """The names of the keywords that a factory takes, of those on offer."""
    parameters = list(inspect.signature(factory).parameters.values())
    if not parameters:
        raise InputError("An acquisition factory must take the model as its first argument.")
    offered = (*_COMMON, "X_baseline", "objective", "constraints")
    wanted: list[str] = []
    given = factory.keywords if isinstance(factory, partial) else {}
    for parameter in parameters[1:]:
        if parameter.kind is parameter.VAR_KEYWORD:
            wanted += _COMMON
        elif parameter.name in offered:
            wanted.append(parameter.name)
        elif parameter.default is parameter.empty and parameter.kind is not parameter.VAR_POSITIONAL:
            raise InputError(
                f"The acquisition factory needs {parameter.name!r}, but is only given the model and "
                f"{validation.listing(offered)}. Bind it with functools.partial."
            )
    return [name for name in wanted if name not in given]


def build(
    factory: Factory, model: Model, target: Target, baseline: Callable[[], Tensor], **common: Any
) -> AcquisitionFunction:
    """Call a factory with the model, and with what it wants of the target, the baseline, the objective and `common`."""
    wanted = wanted_by(factory)
    common |= {"target": target.values if target.is_plain else target.spec, "scale": target.scale}
    if "X_baseline" in wanted:
        common["X_baseline"] = baseline()
    if "objective" in wanted:
        common["objective"] = objective_of(target)
    if "constraints" in wanted:
        common["constraints"] = constraints_of(target)
    elif target.has_limits and "target" not in wanted:
        raise InputError("The acquisition factory cannot keep the limits: it takes neither target nor constraints.")
    acqf = factory(model, **{name: common[name] for name in wanted})
    if not isinstance(acqf, AcquisitionFunction):
        raise InputError(f"The acquisition factory must return a BoTorch AcquisitionFunction, got {acqf!r}.")
    if common["X_pending"] is not None and "X_pending" not in wanted:
        acqf.set_X_pending(common["X_pending"])
    return acqf
