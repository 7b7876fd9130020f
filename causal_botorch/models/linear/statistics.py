"""Sufficient statistics, merged so that a large mean costs the spread no accuracy."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...validation import require_room
from .structure import Structure

# Rows are summarized in slices of about this many numbers, so memory does not grow with their count.
_SLICE = 2_000_000
# In a small graph, this many rows stay in the processor's cache.
_MOST_ROWS = 1024


def ratio(numerator: Tensor, weight: Tensor) -> Tensor:
    """Divide by a weight that is zero only where the numerator is."""
    return numerator / (weight + (weight == 0))


def outer(a: Tensor, b: Tensor) -> Tensor:
    """The outer product over the last dimension."""
    return a.unsqueeze(-1) * b.unsqueeze(-2)


@dataclass(frozen=True)
class Moments:
    """Weighted moments of `b` separate vectors of length `m`.

    Attributes:
        rows: `batch x b`, the number of rows.
        weight: `batch x b`, the number of samples behind them: a mean of `n` samples is one row of weight `n`.
        mean: `batch x b x m`.
        scatter: `batch x b x m x m`, about the mean.
    """

    rows: Tensor
    weight: Tensor
    mean: Tensor
    scatter: Tensor

    @classmethod
    def of(cls, values: Tensor, weights: Tensor) -> "Moments":
        """Summarize `batch x b x m x n` finite values with `batch x b x n` weights; 0 leaves a row out."""
        if values.shape[-1] == 1:
            # One row, as at most steps of a campaign, is its own mean.
            rows = weights.sign()
            mean = values.squeeze(-1) * rows
            return cls(rows.squeeze(-1), weights.squeeze(-1), mean, mean.new_zeros(*mean.shape, mean.shape[-1]))
        weight, each = weights.sum(-1), weights.unsqueeze(-2)
        # A matrix product would round more, and could give a constant column a spread.
        mean = ratio((each * values).sum(-1), weight[..., None])
        centered = values - mean[..., None]
        return cls(weights.sign().sum(-1), weight, mean, (each * centered) @ centered.mT)

    def __add__(self, other: "Moments") -> "Moments":
        weight = self.weight + other.weight
        share = ratio(other.weight, weight)
        step = other.mean - self.mean
        moved = share.unsqueeze(-1) * step
        between = (self.weight.unsqueeze(-1) * moved).unsqueeze(-1), step.unsqueeze(-2)
        return Moments(
            self.rows + other.rows, weight, self.mean + moved, (self.scatter + other.scatter).addcmul(*between)
        )


@dataclass(frozen=True)
class DoseMoments:
    """What learned effects need besides a bundle's `Moments`.

    Attributes:
        total: `batch x b x d`, the weighted sum of each dose.
        square: `batch x b x d`, the weighted sum of its square.
        cross: `batch x b x d x m`, the weighted sum of the dose times the vector, about the vector's mean.
        products: `batch x b x j x j`, the weighted sum of the product of two different doses, for the `j`
            levers that were ever applied beside another. For all others it is zero, and is not stored.
    """

    total: Tensor
    square: Tensor
    cross: Tensor
    products: Tensor

    @classmethod
    def of(cls, X: Tensor, joint: Tensor, centered: Tensor, weights: Tensor) -> "DoseMoments":
        """Summarize `batch x n x d` doses beside `batch x b x n x m` centered vectors."""
        if X.dim() == 2 and len(X) > 1 and X.stride(0) == 0 and not (X.requires_grad or centered.requires_grad):
            # The rows of one experiment share their doses, which then vary with nothing.
            total, shape = weights.sum(-1, True), (*weights.shape[:-1], X.shape[-1], centered.shape[-1])
            products = total[..., None] * outer(X[0, joint], X[0, joint]) * (joint[:, None] != joint)
            return cls(total * X[0], total * X[0].square(), centered.new_zeros(shape), products)
        cross = torch.einsum("...nd,...bnm->...bdm", X, weights[..., None] * centered)
        mixed = X[..., None, :, joint]
        products = (weights[..., None] * mixed).mT @ mixed * (joint[:, None] != joint)
        return cls(weights @ X, weights @ X.square(), cross, products)

    def moved(self, step: Tensor, places: Tensor, size: int) -> "DoseMoments":
        """The same about a mean that is `step` further, with `products` put at `places` of a larger matrix."""
        products = self.products.new_zeros(*self.products.shape[:-2], size, size)
        products[..., places[:, None], places] = self.products
        cross = self.cross.addcmul(self.total.unsqueeze(-1), step.unsqueeze(-2), value=-1)
        return DoseMoments(self.total, self.square, cross, products)

    def __add__(self, other: "DoseMoments") -> "DoseMoments":
        return DoseMoments(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class Statistics:
    """All that a model keeps of its data.

    Attributes:
        bundles: For each bundle, the moments of the parents followed by the response, which is the variable
            less its nominal shift. A row counts only where all are measured and the variable is not clamped.
        columns: The moments of each variable, each response and each non-zero dose alone: the prior's scales.
        doses: For each bundle, what learned effects need. Empty if effects are not learned.
        joint: The levers that `DoseMoments.products` covers, ascending.
    """

    bundles: list[Moments]
    columns: Moments
    doses: list[DoseMoments]
    joint: Tensor

    @classmethod
    def of(cls, structure: Structure, X: Tensor, Y: Tensor, weights: Tensor) -> "Statistics":
        """Summarize `batch x n x d` settings and `batch x n x p` samples, with `n` weights."""
        width = sum(bundle.parents.numel() + 4 * len(bundle.variables) for bundle in structure.bundles)
        size = min(max(16, _SLICE // (width * max(1, Y.shape[:-2].numel()))), _MOST_ROWS)
        if len(weights) <= size:
            return cls._of_slice(structure, X, Y, weights)
        slices = zip(X.split(size, -2), Y.split(size, -2), weights.split(size), strict=True)
        result = cls._of_slice(structure, *next(slices))
        for rows in slices:
            result = result + cls._of_slice(structure, *rows)
        return result

    @classmethod
    def _of_slice(cls, structure: Structure, X: Tensor, Y: Tensor, weights: Tensor) -> "Statistics":
        response = Y - structure.levers.shift(X)
        if (clamp := structure.levers.clamp(X)) is not None:
            response = response.masked_fill(clamp[0], torch.nan)
        joint = _joint_levers(structure, X)
        # With the rows last, every operation runs along contiguous numbers.
        parts = Y, response, X.masked_fill(X == 0, torch.nan), Y.new_zeros(*Y.shape[:-1], 1)
        table = torch.cat(parts, -1).mT.contiguous()
        gaps = table.isnan()
        table, whole = table.masked_fill(gaps, 0.0), not gaps[..., : 2 * structure.p, :].any()
        bundles, doses = [], []
        for bundle in structure.bundles:
            values = _rows_of(table, bundle.columns)
            used = (
                weights.expand(*values.shape[:-2], -1) if whole else weights * ~_rows_of(gaps, bundle.columns).any(-2)
            )
            bundles.append(Moments.of(values, used))
            if structure.learn_effects:
                doses.append(DoseMoments.of(X, joint, (values - bundles[-1].mean[..., None]).mT, used))
        return cls(bundles, Moments.of(table[..., :-1, None, :], weights * ~gaps[..., :-1, :]), doses, joint)

    def __add__(self, other: "Statistics") -> "Statistics":
        bundles = [a + b for a, b in zip(self.bundles, other.bundles, strict=True)]
        if not self.doses:
            return Statistics(bundles, self.columns + other.columns, [], self.joint)
        joint = torch.cat([self.joint, other.joint]).unique()
        require_room(sum(bundle.rows.numel() for bundle in bundles) * len(joint) ** 2, _combined(joint))
        doses = [a + b for a, b in zip(self._doses(bundles, joint), other._doses(bundles, joint), strict=True)]
        return Statistics(bundles, self.columns + other.columns, doses, joint)

    def _doses(self, merged: list[Moments], joint: Tensor) -> Iterator[DoseMoments]:
        places = torch.searchsorted(joint, self.joint)
        for doses, old, new in zip(self.doses, self.bundles, merged, strict=True):
            yield doses.moved(new.mean - old.mean, places, len(joint))


def _rows_of(table: Tensor, positions: Tensor) -> Tensor:
    return table.index_select(-2, positions.view(-1)).unflatten(-2, positions.shape)


def _combined(joint: Tensor) -> str:
    return f"the learned effects of {len(joint):,} levers that were applied in combinations"


def _joint_levers(structure: Structure, X: Tensor) -> Tensor:
    if not structure.learn_effects:
        return X.new_empty(0, dtype=torch.long)
    # A dose of zero still has a gradient.
    applied = (X.reshape(-1, structure.d) != 0) | X.requires_grad
    joint = applied[applied.sum(-1) > 1].any(0).nonzero()[:, 0]
    require_room(structure.p * len(joint) ** 2, _combined(joint))
    return joint
