"""Sufficient statistics, merged so that a large mean costs the spread no accuracy."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...validation import require_room
from .structure import Structure

# Rows are summarized in slices of about this many numbers, so memory does not grow with their count.
_SLICE = 2_000_000
# In a small graph, this many rows stay in the processor's cache.
_MOST_ROWS = 1024
# However large the graph, a slice has this many rows, since each slice costs a merge.
_FEWEST_ROWS = 16
# Beside its parents, a variable counts as this many numbers in a row of a slice.
_NUMBERS_PER_VARIABLE = 4


def ratio(numerator: Tensor, weight: Tensor) -> Tensor:
    """Divide by a weight that is zero only where the numerator is. The result there is zero."""
    return numerator / (weight + (weight == 0))


def outer(a: Tensor, b: Tensor) -> Tensor:
    """Return the `... x m x n` outer products of `... x m` and `... x n` vectors."""
    return a.unsqueeze(-1) * b.unsqueeze(-2)


@dataclass(frozen=True)
class Moments:
    """Weighted moments of `b` separate vectors of length `m`.

    Attributes:
        rows: `batch x b`, the number of rows.
        weight: `batch x b`, the number of samples behind them: a mean of `n` samples is one row of weight `n`.
        mean: `batch x b x m`, the weighted mean.
        scatter: `batch x b x m x m`, the weighted sum of the outer products of the deviations from that mean.
    """

    rows: Tensor
    weight: Tensor
    mean: Tensor
    scatter: Tensor

    @classmethod
    def of(cls, values: Tensor, weights: Tensor) -> "Moments":
        """Summarize `n` rows.

        Args:
            values: `batch x b x m x n` finite values.
            weights: The rows' `batch x b x n` weights. A weight of 0 leaves a row out.
        """
        if values.shape[-1] == 1:
            # One row, as at most steps of a campaign, is its own mean.
            rows = weights.sign()
            mean = values.squeeze(-1) * rows
            scatter = mean.new_zeros(*mean.shape, mean.shape[-1])
            return cls(rows.squeeze(-1), weights.squeeze(-1), mean, scatter)
        weight = weights.sum(-1)
        row_weights = weights.unsqueeze(-2)
        # A matrix product would round more, and could give a constant column a spread.
        mean = ratio((row_weights * values).sum(-1), weight[..., None])
        centered = values - mean[..., None]
        rows = weights.sign().sum(-1)
        return cls(rows, weight, mean, (row_weights * centered) @ centered.mT)

    def __add__(self, other: "Moments") -> "Moments":
        """Pool two sets of rows.

        The scatter gains `w1 w2 / (w1 + w2)` times the outer square of the difference between their means.
        """
        weight = self.weight + other.weight
        share = ratio(other.weight, weight)
        difference = other.mean - self.mean
        mean_step = share.unsqueeze(-1) * difference
        weighted_step = self.weight.unsqueeze(-1) * mean_step
        scatter = (self.scatter + other.scatter).addcmul(weighted_step.unsqueeze(-1), difference.unsqueeze(-2))
        return Moments(self.rows + other.rows, weight, self.mean + mean_step, scatter)


@dataclass(frozen=True)
class DoseMoments:
    """What learned effects need besides a bundle's `Moments`. The doses are measured from `Statistics.origin`.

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
    def of(cls, X: Tensor, origin: Tensor, joint: Tensor, centered: Tensor, weights: Tensor) -> "DoseMoments":
        """Summarize the doses of `n` rows.

        Args:
            X: `batch x n x d` settings.
            origin: The `batch x d` doses from which they are measured.
            joint: The `j` levers whose products are kept.
            centered: The bundle's `batch x b x n x m` vectors, less their mean.
            weights: The rows' `batch x b x n` weights.
        """
        off_diagonal = joint[:, None] != joint
        is_one_setting = X.dim() == 2 and len(X) > 1 and X.stride(0) == 0
        if is_one_setting and not (X.requires_grad or centered.requires_grad):
            # The rows of one experiment share their doses, which then vary with nothing.
            doses = X[0] - origin
            weight = weights.sum(-1, keepdim=True)
            cross = centered.new_zeros(*weights.shape[:-1], X.shape[-1], centered.shape[-1])
            products = weight[..., None] * outer(doses[joint], doses[joint]) * off_diagonal
            return cls(weight * doses, weight * doses.square(), cross, products)
        X = X - origin[..., None, :]
        cross = torch.einsum("...nd,...bnm->...bdm", X, weights[..., None] * centered)
        joint_doses = X[..., None, :, joint]
        products = (weights[..., None] * joint_doses).mT @ joint_doses * off_diagonal
        return cls(weights @ X, weights @ X.square(), cross, products)

    def among(self, places: Tensor, size: int) -> "DoseMoments":
        """Restate these moments among `size` joint levers, of which the present `j` have the positions `places`."""
        products = self.products.new_zeros(*self.products.shape[:-2], size, size)
        products[..., places[:, None], places] = self.products
        return replace(self, products=products)

    def with_mean_moved(self, step: Tensor) -> "DoseMoments":
        """Restate these moments about another mean of the vectors. `step` is the `batch x b x m` new less the old."""
        return replace(self, cross=self.cross.addcmul(self.total.unsqueeze(-1), step.unsqueeze(-2), value=-1))

    def with_origin_moved(self, step: Tensor, weight: Tensor, joint: Tensor) -> "DoseMoments":
        """Restate these moments for doses that are measured from another origin. They must be about their own mean.

        Args:
            step: The `batch x d` new origin, less the old.
            weight: The `batch x b` numbers of samples behind the moments.
            joint: The `j` levers whose products are kept.
        """
        step = step[..., None, :]
        total = self.total - weight[..., None] * step
        # The sum of `x y` falls by each one's step times the other's total, taken halfway between the origins.
        halfway = (self.total + total) / 2
        fall = outer(step[..., joint], halfway[..., joint]) * (joint[:, None] != joint)
        return DoseMoments(total, self.square - 2 * step * halfway, self.cross, self.products - fall - fall.mT)

    def __add__(self, other: "DoseMoments") -> "DoseMoments":
        """Pool two sets of rows, whose moments are about the same mean and origin, and among the same joint levers."""
        return DoseMoments(
            total=self.total + other.total,
            square=self.square + other.square,
            cross=self.cross + other.cross,
            products=self.products + other.products,
        )


@dataclass(frozen=True)
class Statistics:
    """All that a model keeps of its data.

    Attributes:
        bundles: For each bundle, the moments of the parents followed by the response, which is the variable
            less its nominal shift. A row counts only where all are measured and the variable is not clamped.
        columns: The moments of each variable, each response and each non-zero dose alone: the prior's scales.
        doses: For each bundle, what learned effects need. Empty if effects are not learned.
        joint: The levers that `DoseMoments.products` covers, ascending.
        origin: The `batch x d` doses from which `doses` are measured. See `dose_origin`.
        dose_range: How far each of the `d` doses may vary, or zero if nobody said so.
    """

    bundles: list[Moments]
    columns: Moments
    doses: list[DoseMoments]
    joint: Tensor
    origin: Tensor
    dose_range: Tensor

    @classmethod
    def of(cls, structure: Structure, X: Tensor, Y: Tensor, weights: Tensor) -> "Statistics":
        """Summarize `n` rows.

        Args:
            structure: The graph and the levers.
            X: `batch x n x d` settings.
            Y: `batch x n x p` rows, with NaN for a missing value.
            weights: The `n` numbers of samples that the rows are means of, or `n x p` for each variable's own.
        """
        width = sum(bundle.parents.numel() for bundle in structure.bundles) + _NUMBERS_PER_VARIABLE * structure.p
        batch_size = max(1, Y.shape[:-2].numel())
        size = min(max(_FEWEST_ROWS, _SLICE // (width * batch_size)), _MOST_ROWS)
        if len(weights) <= size:
            return cls._of_slice(structure, X, Y, weights)
        slices = zip(X.split(size, -2), Y.split(size, -2), weights.split(size), strict=True)
        result = cls._of_slice(structure, *next(slices))
        for rows in slices:
            result = result + cls._of_slice(structure, *rows)
        return result

    @classmethod
    def _of_slice(cls, structure: Structure, X: Tensor, Y: Tensor, weights: Tensor) -> "Statistics":
        """Do the work of `of` for rows that are few enough to handle at once."""
        response = Y - structure.levers.shift(X)
        clamp = structure.levers.clamp(X)
        if clamp is not None:
            # A clamped variable says nothing about its own mechanism, but still serves as a parent.
            is_clamped, _ = clamp
            response = response.masked_fill(is_clamped, torch.nan)
        joint = _joint_levers(structure, X)

        # This is the table that `Bundle.columns` points into. With the data's rows last, every operation runs along
        # contiguous numbers.
        nonzero_doses = X.masked_fill(X == 0, torch.nan)
        padding = Y.new_zeros(*Y.shape[:-1], 1)
        table = torch.cat([Y, response, nonzero_doses, padding], -1).mT.contiguous()
        gaps = table.isnan()
        table = table.masked_fill(gaps, 0.0)
        is_complete = not gaps[..., : 2 * structure.p, :].any()

        column_weights = weights
        if weights.dim() > 1:
            column_weights = torch.cat([weights, weights, weights.new_ones(len(weights), structure.d)], -1).mT
        columns = Moments.of(table[..., :-1, None, :], column_weights * ~gaps[..., :-1, :])
        origin = dose_origin(columns, joint, structure.d) if structure.learn_effects else X.new_zeros(structure.d)

        bundles = []
        doses = []
        for bundle in structure.bundles:
            values = _rows_of(table, bundle.columns)
            own_weights = weights if weights.dim() == 1 else weights.mT[bundle.variables]
            if is_complete:
                used = own_weights.expand(*values.shape[:-2], -1)
            else:
                used = own_weights * ~_rows_of(gaps, bundle.columns).any(-2)
            moments = Moments.of(values, used)
            bundles.append(moments)
            if structure.learn_effects:
                centered = (values - moments.mean[..., None]).mT
                doses.append(DoseMoments.of(X, origin, joint, centered, used))
        return cls(bundles, columns, doses, joint, origin, dose_range=X.new_zeros(structure.d))

    def __add__(self, other: "Statistics") -> "Statistics":
        """Pool the statistics of two sets of rows. The `dose_range` is that of the first."""
        bundles = [a + b for a, b in zip(self.bundles, other.bundles, strict=True)]
        columns = self.columns + other.columns
        if not self.doses:
            return replace(self, bundles=bundles, columns=columns)
        joint = torch.cat([self.joint, other.joint]).unique()
        _require_room_for_products(sum(bundle.rows.numel() for bundle in bundles), joint)
        origin = dose_origin(columns, joint, self.origin.shape[-1])
        pairs = zip(self._doses(bundles, joint, origin), other._doses(bundles, joint, origin), strict=True)
        return replace(
            self, bundles=bundles, columns=columns, doses=[a + b for a, b in pairs], joint=joint, origin=origin
        )

    def _doses(self, merged: list[Moments], joint: Tensor, origin: Tensor) -> list[DoseMoments]:
        """Return each bundle's dose moments about the means of `merged` and `origin`, and among the levers `joint`."""
        # An origin that is given up goes first, while the matrices of products are still small.
        own = self.about(self.origin * (origin != 0))
        places = torch.searchsorted(joint, self.joint)
        own = replace(own, doses=[part.among(places, len(joint)) for part in own.doses], joint=joint).about(origin)
        parts = zip(own.doses, self.bundles, merged, strict=True)
        return [part.with_mean_moved(new.mean - old.mean) for part, old, new in parts]

    def about(self, origin: Tensor) -> "Statistics":
        """Return the same statistics, with the doses measured from a `batch x d` origin: zero, or a `dose_origin`."""
        step = origin - self.origin
        if not (step.requires_grad or step.any()):
            return self
        pairs = zip(self.doses, self.bundles, strict=True)
        doses = [part.with_origin_moved(step, moments.weight, self.joint) for part, moments in pairs]
        return replace(self, doses=doses, origin=origin)


def always_applied(columns: Moments, d: int) -> Tensor:
    """Say which of the `batch x d` levers have no dose of zero, as far as `Statistics.columns` can tell."""
    rows = columns.rows[..., -d:]
    return (rows > 0) & (rows == columns.rows.amax(-1, keepdim=True))


def dose_origin(columns: Moments, joint: Tensor, d: int) -> Tensor:
    """Return the `batch x d` mean doses of the levers that are always applied, and zero for the others.

    Such doses, like temperatures or dates, may be far from zero. Measured from there, they would lose their spread
    to rounding, and the intercept's prior would be anchored far from the data.
    """
    tried = columns.rows[..., -d:] > 0
    # Two levers that never meet have no product, which holds only while both are measured from zero.
    has_lone_levers = tried.index_fill(-1, joint, False).any(-1) & (tried.sum(-1) > 1)
    return columns.mean[..., -d:, 0] * (always_applied(columns, d) & ~has_lone_levers[..., None])


def _rows_of(table: Tensor, positions: Tensor) -> Tensor:
    """Pick the `b x m` positions from a `batch x columns x n` table, which gives `batch x b x m x n`."""
    return table.index_select(-2, positions.view(-1)).unflatten(-2, positions.shape)


def _require_room_for_products(regressions: int, joint: Tensor) -> None:
    """Raise if there is no room for a `j x j` matrix over the joint levers in each of this many regressions."""
    what = f"the learned effects of {len(joint):,} levers that were applied in combinations"
    require_room(regressions * len(joint) ** 2, what)


def _joint_levers(structure: Structure, X: Tensor) -> Tensor:
    """Return the levers that any of `... x d` settings applies beside another. With known effects there are none."""
    if not structure.learn_effects:
        return X.new_empty(0, dtype=torch.long)
    # A dose of zero still has a gradient.
    applied = (X.reshape(-1, structure.d) != 0) | X.requires_grad
    combinations = applied[applied.sum(-1) > 1]
    joint = combinations.any(0).nonzero()[:, 0]
    _require_room_for_products(structure.p, joint)
    return joint
