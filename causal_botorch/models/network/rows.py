"""A network's training rows, and their summary by experiment."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ...definition.observations import Observation, blocks_of, stacked
from ..by_setting import distinct, means_by

# Up to this many rows of an experiment stay apart, so that the model sees whether they agree, and can set one aside.
_MOST_ROWS_APART = 3
# Beyond this many repeats of a setting, their mean and their scatter say all that the single rows would.
_MOST_REPEATS_APART = 8


@dataclass(frozen=True)
class Rows:
    """`n` rows, in order of time.

    Attributes:
        X: `n x d` settings.
        Y: `n x p` values, with NaN for a missing one.
        n_samples: The `n` numbers of samples that the rows are means of.
        Yvar: `n x p` squared standard errors, with NaN where one is not known.
        observations: `n` labels. Rows with the same label and setting were measured together.
        blocks: The `n` positions of the rows' blocks.
    """

    X: Tensor
    Y: Tensor
    n_samples: Tensor
    Yvar: Tensor
    observations: Tensor
    blocks: Tensor

    @classmethod
    def of(cls, X: Tensor, Y: Tensor, n_samples: Tensor, Yvar: Tensor | None = None, block: int = 0) -> "Rows":
        """Copy the rows of one block, of which it is not known which were measured together."""
        Yvar = _unknown(Y) if Yvar is None else Yvar.detach().clone()
        labels = torch.zeros(len(X), dtype=torch.long, device=X.device)
        return cls(X.detach().clone(), Y.detach().clone(), n_samples.clone(), Yvar, labels, labels + block)

    @classmethod
    def of_observations(cls, observations: Sequence[Observation]) -> "Rows":
        """Stack at least one observation. Each row is labelled with the position of its own."""
        X, Y, n_samples = stacked(list(observations))
        labels = torch.repeat_interleave(torch.tensor([len(seen.rows) for seen in observations]))
        positions = {block: position for position, block in enumerate(blocks_of(observations))}
        blocks = torch.tensor([positions[seen.block] for seen in observations])
        Yvar = _unknown(Y)
        if any(seen.sem is not None for seen in observations):
            errors = [Yvar[0] if seen.sem is None else seen.sem for seen in observations]
            Yvar = torch.stack(errors).square()[labels]
        return cls(X, Y, n_samples, Yvar, labels, blocks[labels])

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(*(torch.cat([getattr(self, field.name), getattr(other, field.name)]) for field in fields(self)))

    def __len__(self) -> int:
        return len(self.X)


def _unknown(Y: Tensor) -> Tensor:
    return Y.new_full((), torch.nan).expand(Y.shape)


@dataclass(frozen=True)
class Experiments:
    """The `k` experiments of `n` rows, in order of time. Each is one training point of the nonlinear mechanisms.

    Attributes:
        position: For each of the `n` rows, its experiment.
        first_rows: For each experiment, its first row.
        means: `k x p` means, with NaN where a variable was not measured.
        counts: The `k x p` numbers of samples behind them.
        deviations: The `n x p` differences of the rows from those means, with NaN for a missing value.
    """

    rows: Rows
    position: Tensor
    first_rows: Tensor
    means: Tensor
    counts: Tensor
    deviations: Tensor

    @classmethod
    def of(cls, rows: Rows) -> "Experiments":
        """Group the rows."""
        position, first_rows = _in_order_of_time(_labels(rows))
        is_missing = rows.Y.isnan()
        counts, means, deviations = means_by(position, len(first_rows), rows.Y, rows.n_samples[:, None] * ~is_missing)
        means = means.masked_fill(counts == 0, torch.nan)
        return cls(rows, position, first_rows, means, counts, deviations.masked_fill(is_missing, torch.nan))

    def __len__(self) -> int:
        return len(self.first_rows)

    @property
    def settings(self) -> Tensor:
        """The `k x d` settings."""
        return self.rows.X[self.first_rows]


def _labels(rows: Rows) -> Tensor:
    """Give the `n` rows labels that are equal within an experiment."""
    n = len(rows)
    if not n:
        return rows.blocks
    conditions = _joined(distinct(rows.X)[1], rows.blocks)
    labels = _joined(conditions, rows.observations)
    has_known_error = ~rows.Yvar.isnan().all(-1)
    is_apart = has_known_error | (labels.bincount()[labels] <= _MOST_ROWS_APART)
    labels = labels.where(~is_apart, n + torch.arange(n).to(labels))

    is_mergeable = is_apart & ~has_known_error
    repeats = conditions[is_mergeable].bincount(minlength=n)[conditions]
    return labels.where(~(is_mergeable & (repeats > _MOST_REPEATS_APART)), 2 * n + conditions)


def _joined(first: Tensor, second: Tensor) -> Tensor:
    """Number the distinct pairs of two lists of `n` labels."""
    return (first * (second.max() + 1) + second).unique(return_inverse=True)[1]


def _in_order_of_time(labels: Tensor) -> tuple[Tensor, Tensor]:
    """Number `k` distinct labels by their first appearance. Returns the `n` numbers, and the `k` first positions."""
    different, position = labels.unique(return_inverse=True)
    rows = torch.arange(len(labels)).to(labels)
    first_rows, order = torch.full_like(different, len(labels)).scatter_reduce(0, position, rows, "amin").sort()
    return order.argsort()[position], first_rows
