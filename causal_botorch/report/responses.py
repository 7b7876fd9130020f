"""The picture of response curves."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ..models.base import predicted
from ..spaces.grid import Grid
from ..spaces.nearest import nearest
from ..spaces.region import Region
from . import style
from .findings import Findings
from .listings import Z
from .style import BLUE, GREEN, GREY, LITERAL, ORANGE, short
from .words import dose, number

_MOST_LEVERS = 3
_MOST_VARIABLES = 4
_POINTS = 41
# An axis names so many options, the recommended one among them.
_MOST_OPTIONS = 16
# Only so many levers, those with the largest doses, compete for the panels.
_SWEPT = 24
# A constrained lever reaches its end in the allowed setting that is nearest to one so many of its units away.
_FAR = 100
# An option's runs are drawn so far to the left of its prediction.
_BESIDE = 0.25


class _Sweep(NamedTuple):
    """One lever's `n x d` settings, their `n` places on the axis, the recommended place, and a choice's options.

    The recommended place is NaN for a lever that is left alone.
    """

    name: Any
    settings: Tensor
    places: np.ndarray
    recommended: float
    options: tuple[Any, ...] = ()
    is_log: bool = False


class Curves(NamedTuple):
    """Along one sweep, the `n x m` predicted means of `m` variables, and the half widths of their 95% bands.

    The means are NaN where a nonlinear constraint forbids the setting.
    """

    sweep: _Sweep
    variables: list[int]
    mean: np.ndarray
    error: np.ndarray


def _over_options(found: Findings, name: Any) -> _Sweep:
    choice = found.levers.choices[name]
    settings = _through_best(found, len(choice.values))
    settings[:, list(choice.levers)] = settings.new_tensor([choice.doses(value) for value in choice.values])
    if (candidates := found.candidates) is not None:
        described = [found.levers.inputs[own][0] for own, of in found.descriptors.items() if of == name]
        alike = torch.cdist(settings[:, list(choice.levers)], candidates[:, list(choice.levers)]).argmin(1)
        settings[:, described] = candidates[alike][:, described]
    recommended = choice.values.index(choice.value(found.best_row.tolist()))
    return _Sweep(
        name, found.levers.conditions.without_idle(settings), np.arange(len(settings)), recommended, choice.values
    )


def _end_of_range(region: Region, start: np.ndarray, lever: int, sign: int) -> np.ndarray:
    """The `d` values that take one lever as far up or down as the constraints allow, and move the others least."""
    goal = start / region.unit
    goal[lever] += sign * _FAR
    return nearest(replace(region, grid=Grid(), nonlinear=()), np.diag(1 / region.unit), goal)


def _through_best(found: Findings, count: int) -> Tensor:
    """`count x d` copies of the recommendation. An input that is idle there has a value, in case it comes to apply."""
    middle = found.domain.bounds.mean(0)
    for choice in found.levers.choices.values():
        middle[list(choice.levers)] = middle.new_tensor(choice.doses(choice.values[0]))
    return middle.where(found.levers.conditions.is_idle(found.best_row), found.best_row).repeat(count, 1)


def _over_range(found: Findings, name: Any, *, is_alone: bool = False) -> _Sweep:
    """If `is_alone`, no other lever moves, whatever the constraints say."""
    (j,) = found.levers.inputs[name]
    best = found.best_row
    domain = found.domain
    lower, upper = domain.bounds[:, j].tolist()
    is_log = j in domain.log
    settings = _through_best(found, _POINTS)
    if not is_alone and any(row[j] for row in domain.rows):
        # The levers that share a constraint with this one give way, so that a mixture still sums to 1.
        ends = np.array([_end_of_range(domain, best.numpy(), j, sign) for sign in (-1, 1)])
        low, high = found.contexts.filled(torch.from_numpy(ends))
        shares = torch.linspace(0, 1, _POINTS // 2).to(best)[:, None]
        settings = torch.cat([low.lerp(best, shares), best.lerp(high, shares)])
    else:
        settings[:, j] = torch.from_numpy((np.geomspace if is_log else np.linspace)(lower, upper, _POINTS))
    recommended = float(best[j])
    if (switch := found.levers.switches.get(j)) is not None:
        settings[:, switch] = 1.0
        recommended = recommended if best[switch] else np.nan
    return _Sweep(
        name, found.levers.conditions.without_idle(settings), settings[:, j].numpy(), recommended, is_log=is_log
    )


def _sweeps(found: Findings) -> list[_Sweep]:
    """Those of the levers that can vary. Of very many, the choices and those with the largest doses.

    Each moves alone, or one part of a mixture would get the credit for what the others do as they give way.
    """
    levers = found.levers
    lower, upper = found.domain.bounds
    varies = (lower < upper).index_fill(0, levers.clamps[0], False).tolist()
    sizes = (found.best_row.abs() / (upper - lower)).tolist()
    fixed = {*levers.idle_inputs(found.best_row), *found.fidelity.spec} - found.holds
    names = [name for name in found.chosen if name not in fixed and any(varies[j] for j in levers.inputs[name])]
    names.sort(key=lambda name: -np.inf if name in levers.choices else -sizes[levers.inputs[name][0]])
    return [
        _over_options(found, name) if name in levers.choices else _over_range(found, name, is_alone=True)
        for name in names[:_SWEPT]
    ]


def responses(found: Findings) -> Figure:
    """Draw the levers that move the targeted variables most, each with the others as recommended."""
    return drawn(found, curves_of(found))


def curves_of(found: Findings) -> list[Curves]:
    """The curves of the few levers that move the targeted variables most, for the few variables that move most."""
    if not (sweeps := _sweeps(found)):
        return []
    model: Any = found.campaign.surrogate
    X = torch.cat([sweep.settings for sweep in sweeps])
    means = predicted(model.beliefs, X)
    spans = [np.ptp(some.numpy(), axis=0) for some in means.split([len(sweep.places) for sweep in sweeps])]
    # A limited variable has a unit of its own, which says nothing of how much it matters.
    swing = np.array(spans) / (found.spread if found.goal.has_limits else found.scale) * found.targeted
    columns = np.sort(np.argsort(-np.square(swing).sum(1), kind="stable")[:_MOST_LEVERS])
    order = np.argsort(-swing[columns].max(0), kind="stable")
    rows = np.sort(order[found.targeted[order]][:_MOST_VARIABLES]).tolist()
    result = []
    for k in columns:
        sweep = sweeps[k] if sweeps[k].options else _over_range(found, sweeps[k].name)
        posterior = model.posterior(sweep.settings[:, None], output_indices=rows)
        error = Z * posterior.variance[:, 0].sqrt().numpy()
        mean = posterior.mean[:, 0].numpy()
        if found.domain.nonlinear:
            mean[(cast(Region, found.domain).excess(sweep.settings.numpy()) > 0).any(-1)] = np.nan
        result.append(Curves(sweep, rows, mean, error))
    return result


def curve_table(found: Findings, curves: list[Curves]) -> pd.DataFrame:
    """A row for each point of the curves, with "lever", "value", "variable", "mean", "lower" and "upper"."""
    rows = [
        (sweep.name, value, found.variables[variable], mean, mean - error, mean + error)
        for sweep, variables, means, errors in curves
        for variable, own_means, own_errors in zip(variables, means.T, errors.T, strict=True)
        for value, mean, error in zip(sweep.options or sweep.places, own_means, own_errors, strict=True)
    ]
    return pd.DataFrame(rows, columns=["lever", "value", "variable", "mean", "lower", "upper"]).dropna()


def drawn(found: Findings, curves: list[Curves]) -> Figure:
    """The figure of these curves, with a column for each lever and a row for each variable."""
    title = "Responses to the inputs" if found.has_inputs or found.levers.choices else "Dose-response curves"
    if not curves:
        return style.note(title, "No input can vary." if found.has_inputs else "No lever has a range of doses.")
    if len(curves) < len(found.chosen):
        title += f" ({len(curves)} of {len(found.chosen):,}{'' if found.has_inputs else ' levers'})"
    rows = curves[0].variables
    figure, grid = style.grid(title, 1.3 + 1.35 * len(rows), len(rows), len(curves))
    grid[0, 0].get_gridspec().set_width_ratios([np.clip(len(one.sweep.options) / 5, 1, 3) for one in curves])
    for panels, (sweep, _, mean, error) in zip(grid.T, curves, strict=True):
        runs = _places(found, sweep, [one.row for one in found.experiments])
        for r, axes in enumerate(panels):
            _draw_response(axes, sweep, mean[:, r], error[:, r])
            axes.scatter(runs, found.measured[:, rows[r]], s=9, color=GREY, alpha=0.7, linewidth=0, label="a run")
            _draw_wishes(axes, found, rows[r], is_last=sweep is curves[-1].sweep)
            if np.isnan(sweep.recommended):
                alone = found.predicted["mean"].iloc[rows[r]]
                axes.axhline(alone, color=GREEN, linestyle="-.", linewidth=1, label="left alone, as recommended")
            else:
                axes.axvline(sweep.recommended, color=GREEN, linestyle="--", linewidth=1, label="recommended")
        style.mark_failures(panels[-1], _places(found, sweep, found.plan.dataset.failures))
        _label_places(panels[-1], sweep)
    for axes, i in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel(short(found.variables[i], 14), size=9, **LITERAL)
    return style.legend_of_panels(figure)


def _places(found: Findings, sweep: _Sweep, rows: Sequence[Tensor]) -> list[float]:
    """Where some settings of `d` values lie on a sweep's axis. It is NaN for one that lacks the lever."""
    values: list[Any] = [found.levers.setting(row).get(sweep.name) for row in rows]
    position: dict[Any, Any] = {option: k - _BESIDE for k, option in enumerate(sweep.options)}
    return [np.nan if value is None else position.get(value, value) for value in values]


def _draw_response(axes: Axes, sweep: _Sweep, mean: np.ndarray, error: np.ndarray) -> None:
    if sweep.options:
        axes.vlines(sweep.places, mean - error, mean + error, color=BLUE, alpha=0.3, linewidth=6)
    else:
        axes.fill_between(sweep.places, mean - error, mean + error, color=BLUE, alpha=0.2, lw=0)
    axes.plot(sweep.places, mean, "o" if sweep.options else "-", color=BLUE, markersize=4, label="mean, 95% band")


def _draw_wishes(axes: Axes, found: Findings, variable: int, *, is_last: bool) -> None:
    """Draw a line for the target and for each limit. The last panel of a row has their numbers in its margin."""
    wishes = ("target", found.target), ("limit", found.goal.lower), ("limit", found.goal.upper)
    for kind, values in wishes:
        if np.isfinite(value := float(values[variable])):
            axes.axhline(value, color=ORANGE, linestyle=":" if kind == "limit" else "-", linewidth=1.2)
            if is_last:
                place = axes.get_yaxis_transform()
                axes.text(1.03, value, f"{kind}\n{dose(value)}", transform=place, va="center", size=8.5, color=ORANGE)


def _label_places(axes: Axes, sweep: _Sweep) -> None:
    if sweep.options:
        names = [short(option, 10) for option in sweep.options]
        step = math.ceil(len(names) / _MOST_OPTIONS)
        named = slice(int(sweep.recommended) % step, None, step)
        axes.set_xticks(sweep.places[named], names[named], rotation=90, size=8, **LITERAL)
        axes.set_xlim(-0.5, len(names) - 0.5)
    elif sweep.is_log:
        ticks = [float(f"{tick:.1g}") for tick in np.geomspace(sweep.places[0], sweep.places[-1], 3)]
        axes.set_xscale("log")
        axes.minorticks_off()
        axes.set_xticks(ticks, list(map(number, ticks)))
    axes.set_xlabel(short(sweep.name, 14), size=9, **LITERAL)
