"""The model check: held-out predictions, the levers' labels and the graph."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import scipy.special
import torch
from torch import Tensor

from ..definition.observations import Observation, index_of, stacked
from ..errors import InputError
from ..models.base import CausalModel
from ..models.by_setting import BySetting, distinct
from ..models.lack_of_fit import LackOfFit, can_test, significant
from ..models.student import half_width
from ..validation import listing
from .findings import FALSE_ALARM, Finding, ranked
from .graph_check import SKILL_COLUMNS, GraphCheck
from .mechanism_check import MechanismCheck

_FOLDS = 5
# With plenty of data everything is significant, so a warning also needs an effect of some size.
_LABEL_MISS, _OFF_TARGET, _CORRELATION, _COVERAGE = 0.25, 0.5, 0.2, 0.85
_ROWS = 2000
# Larger data are checked on some rows of each experiment.
_MOST_VALUES = 2_000_000
# Levers that were applied together need a matrix for each variable. This many steps take about a second.
_MOST_WORK = 2_000_000_000


@dataclass(frozen=True, eq=False)
class ModelCheck:
    """The result of `Campaign.check`.

    Attributes:
        variables: By variable: the "rows" that its regression uses and those "left_out" for a missing value;
            "r2", the share of its variance that its parents and the levers predict in held-out rows; and
            "coverage", the share of those rows inside their 95% interval. A nonlinear mechanism is judged by the
            means of held-out settings instead. Then its "mechanism": "linear", "gp", "features", "formula" or "custom";
            the "scale" on which it is modelled; and the number of its values that are set aside as "outliers".
        warnings: What the data contradict, in words: a few findings, those that mislead most first.
    """

    variables: pd.DataFrame
    warnings: list[str]
    _: KW_ONLY
    _find_skill: Callable[[], pd.DataFrame] | None = field(default=None, repr=False)

    @cached_property
    def skill(self) -> pd.DataFrame:
        """By targeted variable, how well held-out settings are predicted end to end, from the settings alone.

        "r2" is the share of the variance that is predicted, and "coverage" the share of results inside their 95%
        interval. "r2_without_graph" is the r2 of a Gaussian process that sees only the levers. They are NaN with under
        three settings, and past the size that such a process takes.
        """
        return pd.DataFrame(columns=SKILL_COLUMNS, dtype=float) if self._find_skill is None else self._find_skill()


def rows_to_check(observations: Sequence[Observation]) -> list[int]:
    """At most how many of each observation's rows."""
    share = _MOST_VALUES / max(1, sum(seen.rows.numel() for seen in observations))
    return [max(_FOLDS, int(share * len(seen.rows))) for seen in observations]


class Diagnosis:
    """Checks observations against a problem's graph, or against the likeliest one if it is unknown.

    It works through the linear `model`. `linear_model` makes an empty one of a graph, with learned effects or not.
    """

    def __init__(
        self,
        model: CausalModel,
        observations: list[Observation],
        linear_model: Callable[[nx.DiGraph, bool], CausalModel],
    ) -> None:
        self.belief, self.levers, self._linear_model = model.beliefs[0][1], model.lever_table, linear_model
        self.graph = self.belief.dag.as_digraph()
        self._observations = observations or [Observation.empty(self.levers)]
        some = map(Observation.thinned, self._observations, rows_to_check(self._observations))
        self.X, self.Y, self.counts = stacked(list(some))

    def _fit(self, rows: Tensor | slice, *, learn_effects: bool) -> Any:
        model = self._linear_model(self.graph, learn_effects)
        return model.condition_on_observations(self.X[rows], self.Y[rows], n_samples=self.counts[rows]).beliefs[0][1]

    @cached_property
    def _learned(self) -> Any:
        if self.belief.learns_effects:
            return self.belief
        applied = self.X != 0
        together = int(applied[applied.sum(-1) > 1].any(0).sum())
        if len(self.graph) * together**3 > _MOST_WORK:
            raise InputError(f"The effects of {together} levers that were applied together are too many to estimate.")
        X, Y, counts = stacked(self._observations)
        return self._linear_model(self.graph, True).condition_on_observations(X, Y, n_samples=counts).beliefs[0][1]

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
        at_site = np.zeros_like(nominal, dtype=bool)
        at_site[levers.sites[0].numpy(), levers.sites[1].numpy()] = True
        applied = (self.X != 0).sum(0)
        tests = max(1, int(applied.count_nonzero()) * len(levers.variables))
        dof = belief.dof.numpy()
        certain = np.abs(departure) > std * half_width(dof, 1 - FALSE_ALARM / tests)
        dose = (self.X.square().sum(0) / applied.clamp_min(1)).sqrt()
        if len(self.X):
            dose = dose.where(applied < len(self.X), self.X.amax(0) - self.X.amin(0))
        large = np.abs(departure) * dose.numpy()[:, None] > _OFF_TARGET * belief.noise_variance.sqrt().numpy()
        surprising = certain & np.where(nominal == 0, large, np.abs(departure) > _LABEL_MISS * np.abs(nominal))
        # Nothing was promised of a lever's effect where it has no label.
        # A hold cuts a variable off from its parents, which no straight line in its dose describes.
        for columns in levers.switches.items():
            certain[list(columns)] = False
            surprising[list(columns)] = False
        surprising &= ~at_site & np.array([bool(label) for label in levers.labels])[:, None]
        at = lever, variable = np.nonzero((nominal != 0) | certain | at_site)
        estimate, half = (nominal + departure)[at], (std * half_width(dof))[at]
        return pd.DataFrame(
            {
                "lever": [levers.names[j] for j in lever.tolist()],
                "variable": [levers.variables[i] for i in variable.tolist()],
                "nominal": np.where(at_site, np.nan, nominal)[at],
                "estimate": estimate,
                "lower": estimate - half,
                "upper": estimate + half,
                "surprise": (surprising * np.abs(departure) / std.clip(1e-300))[at],
            }
        )

    def effects(self) -> pd.DataFrame:
        """See `Campaign.effects`."""
        return self._effects.drop(columns="surprise")

    def check(
        self, advice: str, misfits: list[Hashable], mechanisms: MechanismCheck, graph: GraphCheck | None
    ) -> ModelCheck:
        """See `Campaign.check`.

        Args:
            advice: What to say after naming a lack of fit.
            misfits: The variables that the linear model is known to fit badly, for whatever reason.
            mechanisms: The check of those mechanisms that are not linear.
            graph: The check of their graph, or None if all are linear.
        """
        if len(self.Y) < 2:
            raise InputError(f"The model check needs at least 2 samples, got {len(self.Y)}.")
        table = mechanisms.table(self._held_out())
        curved, uneven, exact = self._lack_of_fit()
        # A straight line through a curve has wrong slopes, and residuals that move with others.
        explained = {*curved, *uneven, *exact, *mechanisms.with_outliers(), *mechanisms.taught_by_samples}
        # Processes that learn their causes say better than straight lines which edges are missing.
        learning = () if graph is None else graph.learning
        repaired = () if graph is None else graph.missing
        try:
            belief, labels = self._learned, [*self._label_findings({*curved, *mechanisms.taught_by_samples, *learning})]
        except InputError as error:
            belief, labels = self.belief, [Finding(0, f"The nominal effects were not checked. {error}", [])]
        kinds = [[*self._clamp_findings()], labels, [*self._graph_findings(belief, {*explained, *repaired})]]
        uneven = uneven or ([] if curved or any(kinds) else misfits)
        curved, uneven = (
            [name for name in names if name not in mechanisms.expected_to_bend] for names in (curved, uneven)
        )
        coverage = _coverage_findings(table, explained, mechanisms)
        of_network = [*mechanisms.findings(), *(() if graph is None else graph.findings(table))]
        return ModelCheck(table, ranked([*of_network, _fit_findings(curved, uneven, advice), *kinds, coverage]))

    def _lack_of_fit(self) -> tuple[list[Hashable], ...]:
        """The variables that are curved, others that no line in the doses fits, and those with almost no noise."""
        dag, applied = self.belief.dag, int(self.X.any(0).sum())
        if not can_test(dag, applied, len(distinct(self.X)[0])):
            return [], [], []
        test = LackOfFit(BySetting.of(dag, self.levers, self.X, self.Y, self.counts), self.belief, learn_effects=True)
        curvature, between = test.curvature(), test.between()
        # Once a lack of fit is certain, less evidence will do to say which kind it is.
        curvature = np.where(curvature < 0.02, np.minimum(curvature, between), curvature)
        curved, uneven = (significant(dag, chances, FALSE_ALARM) for chances in (curvature, between))
        # What the model leaves of those is its prior's pull, and no noise.
        exact = compress(dag.variables, test.noise_variance() < 0.01 * self.belief.noise_variance.numpy())
        return curved, [name for name in uneven if name not in curved], list(exact)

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

    def _label_findings(self, curved: set[Hashable]) -> Iterator[Finding]:
        advice = "" if self.belief.learns_effects else " Correct the nominal effect, or pass learn_effects=True."
        by_lever: dict[Hashable, list[dict]] = {}
        for row in self._effects[self._effects["surprise"] > 0].to_dict("records"):
            if row["variable"] not in curved:
                by_lever.setdefault(row["lever"], []).append(row)
        for lever, rows in by_lever.items():
            for row in (row for row in rows if row["nominal"]):
                text = (
                    f"Lever {lever!r} is meant to shift {row['variable']!r} by {row['nominal']:.3g}, but the data "
                    f"show {row['estimate']:.3g} ({row['lower']:.3g} to {row['upper']:.3g}).{advice}"
                )
                yield Finding(row["surprise"], text, [lever])
            if others := {row["variable"]: row["surprise"] for row in rows if not row["nominal"]}:
                text = (
                    f"Lever {lever!r} moves {listing(others)}, which its nominal effect and the graph do not explain."
                )
                yield Finding(max(others.values()), text, [lever])

    def _clamp_findings(self) -> Iterator[Finding]:
        lever, variable, value = (column.tolist() for column in self.levers.clamps)
        dose_of = {switch: dose for dose, switch in self.levers.switches.items()}
        labelled = self.levers.clamp_values(self.X).mT
        for j, i, held, by_row in zip(lever, variable, value, labelled, strict=True):
            measured = ~self.Y[:, i].isnan()
            is_on = measured & (self.X[:, j] == 1)
            on = self.Y[is_on, i]
            off = self.Y[measured & (self.X[:, j] == 0), i]
            if len(on) < 2 or len(off) < 2:
                continue
            # A miss is measured towards the variable's usual level, which a weak hold leaves on either side.
            towards_usual = off.mean() - by_row[is_on]
            misses = (on - by_row[is_on]) * towards_usual.sign().where(towards_usual != 0, 1.0)
            miss = misses.mean().abs()
            width = -scipy.special.stdtrit(len(on) - 1, FALSE_ALARM / 2 / len(lever)) * misses.std() / len(on) ** 0.5
            if miss <= max(width, _LABEL_MISS * towards_usual.abs().mean(), 1e-9 * by_row[is_on].abs().max()):
                continue
            name = self.levers.names[dose_of.get(j, j)]
            found = f"at {held:.3g}, but its mean there is {on.mean():.3g}"
            if math.isnan(held):
                found = f"at its dose, but misses that by {miss:.3g} on average"
            text = (
                f"Lever {name!r} is meant to clamp {self.levers.variables[i]!r} {found}. "
                "Describe it as a shift, and learn the effects."
            )
            yield Finding(float(miss / off.std()), text, [name])

    def _graph_findings(self, belief: Any, explained: set[Hashable]) -> Iterator[Finding]:
        """The noises of a true graph are independent, so two that move together lack an edge or share a cause."""
        if self.belief.learns_effects and not self.graph.number_of_edges():
            # No graph was claimed, and the effects are learned without one.
            return
        errors = self._residuals(belief, slice(None)) * self.counts[:, None].sqrt()
        used, p = (~errors.isnan()).double(), errors.shape[1]
        errors = (errors - errors.nanmean(0)).nan_to_num()
        # What rounding leaves of an exact fit is no evidence.
        errors = errors * (errors.norm(dim=0) > 1e-9 * self.Y.nan_to_num().norm(dim=0))
        names = self.levers.variables
        errors = errors * torch.tensor([name not in explained for name in names])
        widest = max(degree for _, degree in self.graph.in_degree)
        limit, found = -scipy.special.ndtri(FALSE_ALARM / max(1, p * (p - 1))), []
        for part in torch.arange(p).split(500):
            squares = (errors[:, part].square().T @ used) * (used[:, part].T @ errors.square())
            correlation = (errors[:, part].T @ errors / squares.sqrt()).nan_to_num(posinf=0, neginf=0).clamp(-1, 1)
            score = correlation.atanh().abs() * (used[:, part].T @ used - 3 - 2 * widest).clamp_min(0).sqrt()
            flagged = (score > limit) & (correlation.abs() > _CORRELATION) & (part[:, None] < torch.arange(p))
            found += [(float(correlation[k, j]), int(part[k]), j) for k, j in flagged.nonzero().tolist()]
        for value, i, j in found:
            text = (
                f"Variables {names[i]!r} and {names[j]!r} move together in a way that the graph does not explain "
                f"(correlation {value:.2f} given their parents). An edge may be missing or reversed, "
                "or they share a hidden cause."
            )
            yield Finding(abs(value), text, [names[i], names[j]])


def _fit_findings(curved: list[Hashable], uneven: list[Hashable], advice: str) -> Iterator[Finding]:
    if curved:
        text = f"The response of {listing(curved)} is nonlinear: straight lines do not fit the means across settings."
        yield Finding(1, f"{text} {advice}", curved)
    if uneven:
        text = (
            f"Straight lines show a lack of fit to the means of {listing(uneven)} across settings. The response may be "
            "nonlinear, or the experiments may drift."
        )
        yield Finding(0, text if curved else f"{text} {advice}", uneven)


def _coverage_findings(table: pd.DataFrame, explained: set[Hashable], mechanisms: MechanismCheck) -> Iterator[Finding]:
    for name, rows, coverage in zip(table.index, table["rows"], table["coverage"], strict=True):
        experiments = mechanisms.experiments_of(name)
        if (name in explained and experiments is None) or not coverage < _COVERAGE:
            continue
        rows = experiments or rows
        # The held-out errors of a few experiments come in clusters, so those are held to a lower level.
        level = 0.95 if experiments is None else 0.9
        if scipy.special.bdtr(round(coverage * rows), int(rows), level) < FALSE_ALARM / len(table):
            text = f"The 95% intervals for {name!r} hold only {coverage:.0%} of held-out samples: trust them less."
            yield Finding(-coverage, text, [name])
