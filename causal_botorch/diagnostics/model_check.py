"""The model check: held-out predictions, the levers' labels and the graph."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import scipy.stats
import torch
from torch import Tensor

from ..definition.observations import Observation, index_of, stacked
from ..errors import InputError
from ..models.base import CausalModel
from ..models.student import half_width
from ..validation import listing

_FOLDS = 5
# The chance that one kind of warning is raised at all when the model is right.
_FALSE_ALARM = 0.005
# With plenty of data everything is significant, so a warning also needs an effect of some size.
_LABEL_MISS, _OFF_TARGET, _CORRELATION, _COVERAGE = 0.25, 0.5, 0.2, 0.85
_ROWS = 2000
# Levers that were applied together need a matrix for each variable. This many steps take about a second.
_MOST_WORK = 2_000_000_000


@dataclass(frozen=True, eq=False)
class ModelCheck:
    """The result of `Campaign.check`.

    Attributes:
        variables: By variable: the "rows" that its regression uses and those "left_out" for a missing value;
            "r2", the share of its variance that its parents and the levers predict in held-out rows; and
            "coverage", the share of those rows inside their 95% interval.
        warnings: What the data contradict, in words.
    """

    variables: pd.DataFrame
    warnings: list[str]


class Diagnosis:
    """Checks observations against a problem's graph, or against the likeliest one if it is unknown.

    `empty_model` makes a model with no data, given a graph and whether to learn the effects.
    """

    def __init__(
        self,
        model: CausalModel,
        observations: list[Observation],
        empty_model: Callable[[nx.DiGraph, bool], CausalModel],
    ) -> None:
        self.belief, self.levers, self._empty_model = model.beliefs[0][1], model.lever_table, empty_model
        self.graph = self.belief.dag.as_digraph()
        nothing = Observation(self.levers.row({}), torch.empty(0, len(self.graph), dtype=torch.float64), 1)
        self.X, self.Y, self.counts = stacked(observations or [nothing])

    def _fit(self, rows: Tensor | slice, *, learn_effects: bool) -> Any:
        model = self._empty_model(self.graph, learn_effects)
        return model.condition_on_observations(self.X[rows], self.Y[rows], n_samples=self.counts[rows]).beliefs[0][1]

    @cached_property
    def _learned(self) -> Any:
        if self.belief.learns_effects:
            return self.belief
        applied = self.X != 0
        together = int(applied[applied.sum(-1) > 1].any(0).sum())
        if len(self.graph) * together**3 > _MOST_WORK:
            raise InputError(f"The effects of {together} levers that were applied together are too many to estimate.")
        return self._fit(slice(None), learn_effects=True)

    def _residuals(self, belief: Any, rows: Tensor | slice) -> Tensor:
        """The `n x p` errors of each variable given its parents, NaN where its regression skips the row."""
        errors = belief.mean.needed_shift(self.Y[rows]) - belief.mean.shift(self.X[rows])
        clamp = self.levers.clamp(self.X[rows])
        return errors if clamp is None else errors.masked_fill(clamp[0], torch.nan)

    @cached_property
    def _effects(self) -> pd.DataFrame:
        belief, levers = self._learned, self.levers
        assert belief.mean.departures is not None
        departure, std = belief.mean.departures.mT.numpy(), belief.effect_variance().sqrt().mT.numpy()
        nominal = np.zeros_like(departure)
        nominal[levers.shifts[0], levers.shifts[1]] = levers.shifts[2]
        applied = (self.X != 0).sum(0)
        tests = max(1, int(applied.count_nonzero()) * len(levers.variables))
        dof = belief.dof.numpy()
        certain = np.abs(departure) > std * half_width(dof, 1 - _FALSE_ALARM / tests)
        dose = (self.X.square().sum(0) / applied.clamp_min(1)).sqrt().numpy()
        large = np.abs(departure) * dose[:, None] > _OFF_TARGET * belief.noise_variance.sqrt().numpy()
        surprising = certain & np.where(nominal == 0, large, np.abs(departure) > _LABEL_MISS * np.abs(nominal))
        at = lever, variable = np.nonzero((nominal != 0) | certain)
        estimate, half = (nominal + departure)[at], (std * half_width(dof))[at]
        return pd.DataFrame(
            {
                "lever": [levers.names[j] for j in lever.tolist()],
                "variable": [levers.variables[i] for i in variable.tolist()],
                "nominal": nominal[at],
                "estimate": estimate,
                "lower": estimate - half,
                "upper": estimate + half,
                "surprising": surprising[at],
            }
        )

    def effects(self) -> pd.DataFrame:
        """See `Campaign.effects`."""
        return self._effects.drop(columns="surprising")

    def check(self) -> ModelCheck:
        """See `Campaign.check`."""
        if len(self.Y) < 2:
            raise InputError(f"The model check needs at least 2 samples, got {len(self.Y)}.")
        table, messages = self._held_out(), list(self._clamp_warnings())
        try:
            belief = self._learned
            messages += self._label_warnings()
        except InputError as error:
            belief = self.belief
            messages.append(f"The levers' labels were not checked. {error}")
        return ModelCheck(table, [*messages, *self._graph_warnings(belief), *_coverage_warnings(table)])

    def _held_out(self) -> pd.DataFrame:
        n = len(self.Y)
        errors, inside = torch.empty_like(self.Y), torch.zeros_like(self.Y)
        folds = torch.from_numpy(np.random.default_rng(0).permutation(n) % _FOLDS)
        for fold in folds.unique():
            belief = self._fit(folds != fold, learn_effects=self.belief.learns_effects)
            width = torch.from_numpy(half_width(belief.dof.numpy()))
            for rows in (folds == fold).nonzero()[:, 0].split(_ROWS):
                errors[rows] = self._residuals(belief, rows)
                spread = belief.relative_variance(self.Y[rows].nan_to_num(), self.X[rows]) + 1 / self.counts[rows, None]
                inside[rows] = (errors[rows].abs() <= width * (belief.noise_variance * spread).sqrt()).double()
        used, clamp = ~errors.isnan(), self.levers.clamp(self.X)
        values = self.Y.masked_fill(~used, torch.nan)
        total = (values - values.nanmean(0)).square().nansum(0)
        columns = {
            "rows": used.sum(0),
            "left_out": (~used if clamp is None else ~used & ~clamp[0]).sum(0),
            "r2": (1 - errors.square().nansum(0) / total).where(total > 0, torch.nan),
            "coverage": inside.sum(0) / used.sum(0),
        }
        return pd.DataFrame({k: v.numpy() for k, v in columns.items()}, index=index_of(self.levers.variables))

    def _label_warnings(self) -> Iterator[str]:
        advice = "" if self.belief.learns_effects else " Correct the label, or pass learn_effects=True."
        by_lever: dict[object, list[dict]] = {}
        for row in self._effects[self._effects["surprising"]].to_dict("records"):
            by_lever.setdefault(row["lever"], []).append(row)
        for lever, rows in by_lever.items():
            for row in (row for row in rows if row["nominal"]):
                yield (
                    f"Lever {lever!r} is labelled to shift {row['variable']!r} by {row['nominal']:.3g}, but the data "
                    f"show {row['estimate']:.3g} ({row['lower']:.3g} to {row['upper']:.3g}).{advice}"
                )
            if others := [row["variable"] for row in rows if not row["nominal"]]:
                yield f"Lever {lever!r} moves {listing(others)} in a way that its label and the graph do not explain."

    def _clamp_warnings(self) -> Iterator[str]:
        lever, variable, value = (column.tolist() for column in self.levers.clamps)
        for j, i, held in zip(lever, variable, value, strict=True):
            measured = ~self.Y[:, i].isnan()
            on, off = (self.Y[measured & (self.X[:, j] == dose), i] for dose in (1, 0))
            if len(on) < 2 or len(off) < 2:
                continue
            width = scipy.stats.t.isf(_FALSE_ALARM / 2 / len(lever), len(on) - 1) * on.std() / len(on) ** 0.5
            if abs(on.mean() - held) > max(width, _LABEL_MISS * abs(off.mean() - held), 1e-9 * abs(held)):
                yield (
                    f"Lever {self.levers.names[j]!r} is labelled to clamp {self.levers.variables[i]!r} at {held:.3g}, "
                    f"but its mean there is {on.mean():.3g}. Describe it as a shift, and learn the effects."
                )

    def _graph_warnings(self, belief: Any) -> Iterator[str]:
        """The noises of a true graph are independent, so two that move together lack an edge or share a cause."""
        errors = self._residuals(belief, slice(None)) * self.counts[:, None].sqrt()
        used, p = (~errors.isnan()).double(), errors.shape[1]
        errors = (errors - errors.nanmean(0)).nan_to_num()
        # What rounding leaves of an exact fit is no evidence.
        errors = errors * (errors.norm(dim=0) > 1e-9 * self.Y.nan_to_num().norm(dim=0))
        widest = max(degree for _, degree in self.graph.in_degree)
        limit, found = scipy.stats.norm.isf(_FALSE_ALARM / max(1, p * (p - 1))), []
        for part in torch.arange(p).split(500):
            squares = (errors[:, part].square().T @ used) * (used[:, part].T @ errors.square())
            correlation = (errors[:, part].T @ errors / squares.sqrt()).nan_to_num(posinf=0, neginf=0).clamp(-1, 1)
            score = correlation.atanh().abs() * (used[:, part].T @ used - 3 - 2 * widest).clamp_min(0).sqrt()
            flagged = (score > limit) & (correlation.abs() > _CORRELATION) & (part[:, None] < torch.arange(p))
            found += [(float(correlation[k, j]), int(part[k]), j) for k, j in flagged.nonzero().tolist()]
        found.sort(key=lambda pair: -abs(pair[0]))
        names = self.levers.variables
        for correlation_ij, i, j in found[:5]:
            yield (
                f"Variables {names[i]!r} and {names[j]!r} move together in a way that the graph does not explain "
                f"(correlation {correlation_ij:.2f} given their parents). An edge may be missing or reversed, "
                "or they share a hidden cause."
            )
        if rest := found[5:]:
            involved = dict.fromkeys(names[k] for _, i, j in rest for k in (i, j))
            yield f"The graph leaves {len(rest)} more correlations unexplained, among {listing(involved)}."


def _coverage_warnings(table: pd.DataFrame) -> Iterator[str]:
    for name, rows, coverage in zip(table.index, table["rows"], table["coverage"], strict=True):
        if coverage < _COVERAGE and scipy.stats.binom.cdf(round(coverage * rows), rows, 0.95) < _FALSE_ALARM / len(
            table
        ):
            yield f"The 95% intervals for {name!r} hold only {coverage:.0%} of held-out samples: trust them less."
