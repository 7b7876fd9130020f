"""A model's statistics as a flat dict of tensors. The format does not depend on how bundles are grouped."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ...errors import InputError
from ..fingerprint import system_digest
from .prior import PriorValues
from .statistics import DoseMoments, Moments, Statistics
from .structure import Structure, pad

FORMAT_VERSION = 1


def fingerprint(structure: Structure, prior: PriorValues | None) -> Tensor:
    """A digest of the arguments without which the statistics would mean something else."""
    description = [
        [structure.d, structure.intercept, structure.learn_effects],
        None if prior is None else [values.tolist() for values in vars(prior).values()],
    ]
    return system_digest(structure.dag, structure.levers, description)


def _slots(structure: Structure, field: str, joint: int) -> tuple[list[Tensor], Tensor]:
    """Which entries of each bundle's `field` are not padding, and the order that lists them by variable."""
    masks, owners = [], []
    for bundle in structure.bundles:
        vector = pad(bundle.real, True)
        each = vector[:, -1:]
        mask = {
            "rows": each[:, 0],
            "weight": each[:, 0],
            "mean": vector,
            "scatter": vector[:, :, None] & vector[:, None],
            "total": each.expand(-1, structure.d),
            "square": each.expand(-1, structure.d),
            "cross": vector[:, None].expand(-1, structure.d, -1),
            "products": each[:, None].expand(-1, joint, joint),
        }[field]
        masks.append(mask)
        owners.append(bundle.variables[mask.nonzero()[:, 0]])
    return masks, torch.cat(owners).argsort(stable=True)


def flatten(structure: Structure, statistics: Statistics) -> dict[str, Tensor]:
    """Each field of the statistics as a `batch x entries` tensor, variable by variable."""
    state = {f"columns_{field}": values.detach().clone() for field, values in vars(statistics.columns).items()}
    state["joint"] = statistics.joint.clone()
    for parts in (statistics.bundles, statistics.doses):
        for field in vars(parts[0]) if parts else ():
            masks, order = _slots(structure, field, len(statistics.joint))
            entries = [getattr(part, field)[..., mask] for part, mask in zip(parts, masks, strict=True)]
            state[field] = torch.cat(entries, -1)[..., order].detach()
    return state


def unflatten(structure: Structure, state: Mapping[str, Tensor]) -> Statistics:
    """The inverse of `flatten`."""
    joint = state["joint"].to(structure.device, torch.long)

    def read(key: str) -> Tensor:
        return state[key].to(structure.device, torch.float64, copy=True)

    def bundles(field: str) -> list[Tensor]:
        masks, order = _slots(structure, field, len(joint))
        flat = read(field)
        if flat.shape[-1:] != order.shape:
            raise InputError(f"The state's {field!r} has shape {tuple(flat.shape)}, which does not fit this model.")
        parts = [flat.new_zeros(*flat.shape[:-1], *mask.shape) for mask in masks]
        entries = flat[..., order.argsort()].split([int(mask.sum()) for mask in masks], -1)
        for part, mask, values in zip(parts, masks, entries, strict=True):
            part[..., mask] = values
        return parts

    statistics = Statistics(
        [Moments(*fields) for fields in zip(*map(bundles, Moments.__annotations__), strict=True)],
        Moments(*(read(f"columns_{field}") for field in Moments.__annotations__)),
        [],
        joint,
    )
    if not structure.learn_effects:
        return statistics
    doses = zip(*map(bundles, DoseMoments.__annotations__), strict=True)
    return replace(statistics, doses=[DoseMoments(*fields) for fields in doses])
