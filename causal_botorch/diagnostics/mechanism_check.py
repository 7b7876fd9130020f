"""The part of the model check that asks the nonlinear mechanisms themselves, which are the ones that decide."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import pandas as pd
import scipy.special
import torch

from ..models.base import Belief
from ..models.by_setting import distinct
from ..models.mechanisms.layer import Points, inputs_of
from ..models.mechanisms.protocol import ChecksItself, HeldOut, IsExact
from ..models.network.node import Node
from ..validation import listing
from .findings import FALSE_ALARM, Finding

_PLAIN = "plain"
_FOLDS = 5
# A 95% interval reaches this many standard deviations.
_Z = 1.96
# A drift, or a formula's bias, is worth a warning only if it is this share of the variable's standard deviation.
_LEAST_SIZE = 0.1
# A warning spells out at most so many outliers, and so many levers of each one's setting.
_MOST_OUTLIERS = 6
_MOST_LEVERS = 6


def scale_notes(belief: Belief) -> list[str]:
    """A sentence for each scale in use that is not a variable's own."""
    by_scale: dict[str, list[Hashable]] = {}
    for node in belief.nodes:
        if isinstance(node.posterior, ChecksItself) and node.posterior.scale != _PLAIN:
            by_scale.setdefault(node.posterior.scale, []).append(node.data.wiring.name)
    return [f"The scale of {listing(names)} is {scale}." for scale, names in by_scale.items()]


class MechanismCheck:
    """Checks the mechanisms of a network that are not linear.

    Args:
        network: The posterior. With no `nodes` there is nothing to check.
        expected_to_bend: The variables in which a curve is no finding.

    Attributes:
        judges_outliers: The variables whose mechanisms look for outliers themselves.
        taught_by_samples: Those whose mechanisms learn a curve from single samples.
    """

    def __init__(self, network: Any, expected_to_bend: Sequence[Hashable]) -> None:
        self._network = network
        self.expected_to_bend = expected_to_bend
        self._fitted = {one.data.wiring.name: one for one in network.nodes if not one.traits.is_straight}
        self._checking = {name: one for name, one in self._fitted.items() if isinstance(one.posterior, ChecksItself)}
        self._from_samples = {n: one for n, one in self._fitted.items() if one.traits.learns_from_samples}
        self.taught_by_samples = list(self._from_samples)
        self.judges_outliers = [name for name in self._checking if name not in self._from_samples]

    def table(self, linear: pd.DataFrame) -> pd.DataFrame:
        """Complete the linear model's table by variable, and replace its figures where another mechanism decides."""
        rows = linear.assign(mechanism="linear", scale=_PLAIN, outliers=0).to_dict("records")
        for fitted in self._fitted.values():
            row = rows[fitted.data.wiring.variable]
            experiments = self._network.experiments
            is_used = torch.isin(experiments.position, fitted.data.experiments)
            used = int((is_used & ~experiments.rows.Y[:, fitted.data.wiring.variable].isnan()).sum())
            row.update(mechanism=fitted.mechanism.kind, outliers=len(fitted.outliers))
            row.update(rows=used, left_out=max(0, row["rows"] + row["left_out"] - used))
            row.update(_scores(_held_out(fitted)))
            if isinstance(fitted.posterior, ChecksItself):
                row["scale"] = fitted.posterior.scale
        return pd.DataFrame(rows, index=linear.index)

    def experiments_of(self, name: Hashable) -> int | None:
        """How many held-out predictions a variable's coverage counts, or None if it is linear."""
        return len(self._fitted[name].data) if name in self._fitted else None

    def with_outliers(self) -> set[Hashable]:
        """The variables of which a value is set aside."""
        return {name for name, fitted in self._fitted.items() if len(fitted.outliers)}

    def findings(self) -> list[list[Finding]]:
        """By kind: the values that are set aside, the formulas and the logs that experiments contradict, and drift."""
        kinds = self._outlier_findings, self._formula_findings, self._confounding_findings, self._drift_findings
        return [list(findings()) for findings in kinds]

    def _confounding_findings(self) -> Iterator[Finding]:
        for name, fitted in self._from_samples.items():
            log_odds = fitted.posterior.log_odds_of_contradiction()
            if log_odds > math.log(len(self._from_samples) / FALSE_ALARM):
                text = (
                    f"The experiments contradict how {name!r} goes with its parents in single samples, such as logged "
                    "ones. A hidden cause may act on both, a parent may be measured with much error, or the graph may "
                    "lack an edge. Where they disagree, the experiments' means are believed."
                )
                yield Finding(log_odds, text, [name])

    def _outlier_findings(self) -> Iterator[Finding]:
        for name, fitted in self._checking.items():
            if not (outliers := fitted.outliers.tolist()):
                continue
            places = [self._place(fitted.data.wiring.variable, one) for one in outliers[:_MOST_OUTLIERS]]
            if len(outliers) > _MOST_OUTLIERS:
                places.append(f"and {len(outliers) - _MOST_OUTLIERS:,} more")
            subject = "A value" if len(outliers) == 1 else f"{len(outliers):,} values"
            verb = "is set aside as an outlier" if len(outliers) == 1 else "are set aside as outliers"
            text = f"{subject} of {name!r} {verb}: {'; '.join(places)}. A value that a repeat bears out is believed."
            yield Finding(len(outliers), text, [name])

    def _place(self, variable: int, experiment: int) -> str:
        """An experiment's value of a variable, with its setting, its observation and what the others predict."""
        experiments = self._network.experiments
        setting = experiments.settings[experiment]
        applied = list(self._network.levers.setting(setting, sparse=True).items())
        values = [
            f"{lever}={value}" if isinstance(value, str) else f"{lever}={value:.4g}"
            for lever, value in applied[:_MOST_LEVERS]
        ]
        where = ", ".join(values + ["..."] * (len(applied) > _MOST_LEVERS)) or "the control"
        observation = int(experiments.rows.observations[experiments.first_rows[experiment]])
        predicted = self._network.mean(setting[None])[0, variable]
        measured = experiments.means[experiment, variable]
        return f"{measured:.4g} at {where} (observation {observation}), where the others predict {predicted:.4g}"

    def _formula_findings(self) -> Iterator[Finding]:
        """The residuals of a right formula have a mean of zero, and do not vary with its values."""
        for name, fitted in self._fitted.items():
            if not isinstance(fitted.mechanism, IsExact):
                continue
            wiring = fitted.data.wiring
            experiments = self._network.experiments
            rows = experiments.rows
            predicted = fitted.mechanism.function(wiring)(inputs_of(wiring, Points(rows.X, rows.Y)))
            residuals = rows.Y[:, wiring.variable] - predicted
            is_measured = (
                residuals.isfinite() & (residuals != 0) & torch.isin(experiments.position, fitted.data.experiments)
            )
            if (count := int(is_measured.sum())) < 3:
                continue
            predicted = predicted[is_measured]
            residuals = residuals[is_measured]
            centered = torch.nn.functional.normalize(predicted - predicted.mean(), dim=0)
            bias = residuals.mean() + centered * (centered @ residuals)
            ratio = bias.square().sum() / 2 / ((residuals - bias).square().sum() / (count - 2)).clamp_min(1e-300)
            size = float(bias.square().mean().sqrt())
            is_large = size > _LEAST_SIZE * predicted.std() + 1e-3 * predicted.abs().max()
            if is_large and scipy.special.fdtrc(2, count - 2, float(ratio)) < FALSE_ALARM:
                text = f"The formula of {name!r} misses its measured values by about {size:.3g}. The formula is used."
                yield Finding(size, text, [name])

    def _drift_findings(self) -> Iterator[Finding]:
        for name, fitted in self._checking.items():
            change, p_value = fitted.posterior.drift()
            if p_value * len(self._checking) < FALSE_ALARM and abs(change) > _LEAST_SIZE * fitted.data.values.std():
                text = (
                    f"{name!r} seems to drift: at equal settings it has {'risen' if change > 0 else 'fallen'} by about "
                    f"{abs(change):.3g} since the first experiment. Predictions are for the average time, so measure "
                    "the recommendation now."
                )
                yield Finding(-p_value, text, [name])


def _held_out(fitted: Node) -> HeldOut | None:
    """Predict each of a mechanism's rows from those under other settings."""
    data = fitted.data
    if isinstance(fitted.posterior, ChecksItself):
        return fitted.posterior.held_out()
    if isinstance(fitted.mechanism, IsExact):
        return HeldOut(data.values, fitted.posterior.moments(data.inputs)[0], data.values * math.nan)
    settings, position = distinct(data.settings)
    if len(settings) < _FOLDS:
        return None
    predicted = torch.empty_like(data.values)
    variances = torch.empty_like(data.values)
    for fold in range(_FOLDS):
        is_held = position % _FOLDS == fold
        posterior = fitted.mechanism.fit(data[~is_held])
        with torch.no_grad():
            predicted[is_held], variances[is_held] = posterior.moments(data.inputs[is_held])
        variances[is_held] += posterior.noise_variance / data.counts[is_held]
    return HeldOut(data.values, predicted, ((data.values - predicted).abs() <= _Z * variances.sqrt()).to(predicted))


def _scores(held_out: HeldOut | None) -> dict[str, float]:
    if held_out is None:
        return {"r2": math.nan, "coverage": math.nan}
    total = (held_out.values - held_out.values.mean()).square().sum()
    r2 = 1 - (held_out.values - held_out.predicted).square().sum() / total if total > 0 else math.nan
    return {"r2": float(r2), "coverage": float(held_out.is_inside.mean())}
