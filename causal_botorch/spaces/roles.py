"""What a space says about the levers themselves, before it is turned into a domain."""

from collections.abc import Mapping
from typing import Any

from ..definition.levers import Levers
from ..errors import InputError
from .base import Space
from .continuous import Restricted
from .pool import Pool, options_in


def unrestricted(space: Space) -> Space:
    """The `Ball`, `Box` or `Pool` of which a space may be a part."""
    return unrestricted(space.space) if isinstance(space, Restricted) else space


def options_of(space: Space) -> Mapping[Any, Any]:
    """The options of each choice that a space has."""
    space = unrestricted(space)
    return options_in(space) if isinstance(space, Pool) else getattr(space, "choices", None) or {}


def with_roles(space: Space, declared: Levers, n_contexts: int) -> Levers:
    """The levers with a space's choices and conditions, and with the last `n_contexts` marked as contexts."""
    space = unrestricted(space)
    options = options_of(space)
    when = getattr(space, "when", None) or {}
    if not (options or when or n_contexts):
        return declared
    if n_contexts and getattr(space, "max_active", None) is not None:
        raise InputError("max_active cannot be combined with a context, which is always there.")
    contexts = list(declared.inputs)[len(declared.inputs) - n_contexts :]
    levers = declared.with_roles(options, contexts, in_pool=isinstance(space, Pool))
    levers.conditions = levers.conditions_with(when)
    return levers


def learns_effects(space: Space, levers: Levers) -> bool:
    """Whether the levers' effects are learned by default: where actions are run again, or some lever has no label."""
    return isinstance(space, Pool) or bool(levers.unlabelled)
