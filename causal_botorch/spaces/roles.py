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


def listed_settings(space: Space) -> list[Mapping[Any, Any]] | None:
    """The settings that a pool lists by name, as they were given. None for any other space."""
    space = unrestricted(space)
    return [one for one in space.settings or () if isinstance(one, Mapping)] if isinstance(space, Pool) else None


def always_given(space: Space, levers: Levers) -> list[Any]:
    """The levers of which every suggestion has a value wherever they apply, so that a run should have one too."""
    names = [name for name in levers.inputs if name not in levers.contexts]
    if (listed := listed_settings(space)) is not None:
        return [name for name in names if listed and all(name in setting for setting in listed)]
    return names if getattr(unrestricted(space), "max_active", None) is None else []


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
