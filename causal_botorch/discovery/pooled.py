"""Sufficient statistics for every graph at once.

Samples are grouped by which variables are missing and which are clamped, because that decides which
regressions may use them. A group keeps its mean and a square root of its scatter, so its size is bounded by
the number of columns, and a large mean costs the spread no accuracy.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..definition.levers import Levers
from ..models.linear.statistics import DoseMoments, Moments, Statistics
from ..models.linear.structure import Bundle, Structure


@dataclass(frozen=True)
class Pooled:
    """The moments of `g` groups of rows, whose `m = p + d` columns are the variables and then the doses.

    Attributes:
        missing, clamped: `g x p`, what the group's rows have in common. Missing values are stored as 0.
        rows: `g`, the number of rows.
        weight: `g`, the number of samples behind them.
        applied: `g x d`, the number of those in which each dose is not zero.
        mean: `g x m`.
        root: `r x m`. A group's scatter is `root.T @ root` over the rows that it owns.
        owner: `r`, the group of each row of `root`.
    """

    missing: np.ndarray
    clamped: np.ndarray
    rows: np.ndarray
    weight: np.ndarray
    applied: np.ndarray
    mean: np.ndarray
    root: np.ndarray
    owner: np.ndarray

    @classmethod
    def of(cls, levers: Levers, X: Tensor, Y: Tensor, weights: Tensor) -> "Pooled":
        """Summarize checked `n x d` settings and `n x p` samples, each the mean of one of `n` weights."""
        clamp = levers.clamp(X)
        clamped = torch.zeros_like(Y, dtype=torch.bool) if clamp is None else clamp[0]
        values = torch.cat([Y.nan_to_num(), X], -1)
        counts = (torch.ones_like(weights), weights, weights[:, None] * (X != 0))
        parts = (Y.isnan(), clamped, *counts, values, values[:0], weights[:0].long())
        return cls(*(part.numpy(force=True) for part in parts)).merged()

    def __add__(self, other: "Pooled") -> "Pooled":
        other = replace(other, owner=other.owner + len(self.rows))
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Pooled(*map(np.concatenate, pairs)).merged()

    def merged(self) -> "Pooled":
        """Join the groups that have the same pattern."""
        if not len(self.rows):
            return self
        patterns = np.packbits(np.hstack([self.missing, self.clamped]), axis=1)
        keys = np.ascontiguousarray(patterns).view(f"V{patterns.shape[1]}")[:, 0]
        _, first, group, size = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        weight = np.bincount(group, self.weight)
        # Measuring from a member leaves a constant column no spread at all.
        steps = self.mean - self.mean[first][group]
        offset = np.zeros_like(self.mean[first])
        np.add.at(offset, group, steps * (self.weight / weight[group])[:, None])
        applied = np.zeros_like(self.applied[first])
        np.add.at(applied, group, self.applied)
        shared = size[group] > 1
        root = np.vstack([self.root, (np.sqrt(self.weight)[:, None] * (steps - offset[group]))[shared]])
        owner = np.concatenate([group[self.owner], group[shared]])
        m = root.shape[1]
        long = np.flatnonzero(np.bincount(owner) > m)
        short = ~np.isin(owner, long)
        return Pooled(
            self.missing[first],
            self.clamped[first],
            np.bincount(group, self.rows),
            weight,
            applied,
            self.mean[first] + offset,
            np.vstack([root[short], *(np.linalg.qr(root[owner == g], mode="r") for g in long)]),
            np.concatenate([owner[short], long.repeat(m)]),
        )

    def select(self, groups: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
        """The rows, weight, `m` means and `r x m` root of the scatter of the groups in a mask of `g`."""
        weight, means = self.weight[groups], self.mean[groups]
        if not len(weight):
            return 0.0, 0.0, np.zeros(self.mean.shape[1]), self.root[:0]
        mean = means[0] + weight @ (means - means[0]) / weight.sum()
        root = np.vstack([self.root[groups[self.owner]], np.sqrt(weight)[:, None] * (means - mean)])
        return self.rows[groups].sum(), weight.sum(), mean, root

    def statistics(self, structure: Structure, shared: Statistics) -> Statistics:
        """The statistics of one graph. `shared` are those of any other, for the parts that no graph changes."""
        labels = label_matrix(structure.levers)
        parts = [self._bundle(structure, bundle, labels, shared) for bundle in structure.bundles]
        doses = [doses for _, doses in parts if doses is not None]
        return replace(shared, bundles=[moments for moments, _ in parts], doses=doses)

    def _bundle(
        self, structure: Structure, bundle: Bundle, labels: np.ndarray, shared: Statistics
    ) -> tuple[Moments, DoseMoments | None]:
        p, mixed, fields = structure.p, shared.joint.numpy(force=True), []
        origin = shared.origin.numpy(force=True)
        for i in bundle.variables.tolist():
            parents = structure.dag.parents[i]
            rows, weight, mean, root = self.select(~(self.missing[:, [*parents, i]].any(1) | self.clamped[:, i]))
            stacked = np.vstack([mean, root])
            vectors = np.zeros((len(stacked), bundle.parents.shape[1] + 1))
            vectors[:, : len(parents)] = stacked[:, parents]
            vectors[:, -1] = stacked[:, i] - stacked[:, p:] @ labels[i]
            entry = [rows, weight, vectors[0], vectors[1:].T @ vectors[1:]]
            if structure.learn_effects:
                mean_dose = mean[p:] - origin
                raw = np.vstack([np.sqrt(weight) * mean_dose, root[:, p:]])
                products = raw[:, mixed].T @ raw[:, mixed] * (mixed[:, None] != mixed)
                entry += [weight * mean_dose, np.square(raw).sum(0), root[:, p:].T @ vectors[1:], products]
            fields.append(entry)
        tensors = [torch.from_numpy(np.array(field)).to(structure.device) for field in zip(*fields, strict=True)]
        return Moments(*tensors[:4]), DoseMoments(*tensors[4:]) if structure.learn_effects else None


def label_matrix(levers: Levers) -> np.ndarray:
    """The `p x d` shifts per unit dose that the labels promise."""
    lever, variable, amount = (column.numpy(force=True) for column in levers.shifts)
    labels = np.zeros((len(levers.variables), len(levers)))
    labels[variable, lever] = amount
    return labels
