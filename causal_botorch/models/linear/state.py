"""A model's statistics as a flat dict of tensors. The format does not depend on how bundles are grouped."""

from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError
from ..saving import SavedState, system_digest
from .prior import PriorValues
from .statistics import DoseMoments, Moments, Statistics
from .structure import Structure, pad

FORMAT_VERSION = 2


def fingerprint(structure: Structure, prior: PriorValues | None) -> Tensor:
    """Return a digest of the model's arguments, without which its statistics would mean something else."""
    options = [structure.d, structure.intercept, structure.learn_effects]
    prior_values = None if prior is None else [values.tolist() for values in vars(prior).values()]
    return system_digest(structure.dag, structure.levers, [options, prior_values])


def _slots(structure: Structure, field: str, n_joint: int) -> tuple[list[Tensor], Tensor]:
    """Find the entries of one field of the statistics that are stored.

    Args:
        structure: The layout of the bundles.
        field: The name of a field of `Moments` or `DoseMoments`.
        n_joint: The number of levers that `DoseMoments.products` covers.

    Returns:
        For each bundle, a mask of the entries that are not padding. And the permutation that takes those entries,
        bundle after bundle, into the order of the variables.
    """
    masks = []
    owners = []
    for bundle in structure.bundles:
        # The vector is the parents and then the response, which is never padding.
        vector = pad(bundle.real, True)
        response = vector[:, -1:]
        mask = {
            "rows": response[:, 0],
            "weight": response[:, 0],
            "mean": vector,
            "scatter": vector[:, :, None] & vector[:, None],
            "total": response.expand(-1, structure.d),
            "square": response.expand(-1, structure.d),
            "cross": vector[:, None].expand(-1, structure.d, -1),
            "products": response[:, None].expand(-1, n_joint, n_joint),
        }[field]
        masks.append(mask)
        owners.append(bundle.variables[mask.nonzero()[:, 0]])
    return masks, torch.cat(owners).argsort(stable=True)


def flatten(structure: Structure, statistics: Statistics) -> dict[str, Tensor]:
    """Copy the statistics into a dict. Each field of the bundles is one `batch x entries` tensor, by variable."""
    state = {f"columns_{field}": values.detach().clone() for field, values in vars(statistics.columns).items()}
    state["joint"] = statistics.joint.clone()
    state["origin"] = statistics.origin.detach().clone()
    state["dose_range"] = statistics.dose_range.clone()
    for parts in (statistics.bundles, statistics.doses):
        if not parts:
            continue
        for field in vars(parts[0]):
            masks, order = _slots(structure, field, len(statistics.joint))
            entries = [getattr(part, field)[..., mask] for part, mask in zip(parts, masks, strict=True)]
            state[field] = torch.cat(entries, -1)[..., order].detach()
    return state


def unflatten(structure: Structure, saved: SavedState, name: str) -> Statistics:
    """Rebuild on the structure's device the statistics that `flatten` gave, whose keys begin with this name.

    Raises:
        InputError: If an entry is missing, or its size does not fit the structure.
    """
    # Format 1 measures all doses from zero, and knows nothing of their ranges.
    for key in ("origin", "dose_range"):
        saved.setdefault(f"{name}_{key}", torch.zeros(structure.d))

    def read(key: str) -> Tensor:
        return saved[f"{name}_{key}"].to(structure.device, torch.float64, copy=True)

    joint = read("joint").long()

    def read_field(field: str) -> list[Tensor]:
        """Return the field's padded tensor for each bundle."""
        masks, order = _slots(structure, field, len(joint))
        flat = read(field)
        if flat.shape[-1:] != order.shape:
            raise InputError(f"The state's {field!r} has shape {tuple(flat.shape)}, which does not fit this model.")
        parts = [flat.new_zeros(*flat.shape[:-1], *mask.shape) for mask in masks]
        entries = flat[..., order.argsort()].split([int(mask.sum()) for mask in masks], -1)
        for part, mask, values in zip(parts, masks, entries, strict=True):
            part[..., mask] = values
        return parts

    def read_bundles(kind: type[Moments] | type[DoseMoments]) -> list[Any]:
        """Return the moments of this kind for each bundle."""
        by_field = [read_field(field.name) for field in fields(kind)]
        return [kind(*values) for values in zip(*by_field, strict=True)]

    return Statistics(
        bundles=read_bundles(Moments),
        columns=Moments(*(read(f"columns_{field.name}") for field in fields(Moments))),
        doses=read_bundles(DoseMoments) if structure.learn_effects else [],
        joint=joint,
        origin=read("origin"),
        dose_range=read("dose_range"),
    )
