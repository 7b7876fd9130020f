"""Find the explanations of each mechanism's data, and weigh them by their evidence.

The result depends on the data alone: no fit starts from that of an earlier step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...by_setting import distinct, means_by
from ..layer import padded_stack
from ..protocol import MechanismData
from . import outliers
from .explanation import Explanation
from .kernel import LENGTHS, Column, hyperparameter_prior
from .likelihood import FAILED, posterior_modes
from .log_inputs import LogInputs
from .training import Scaling, Training
from .warps import Warp, declared_warp, plausible_warps

# All starts take a few steps. Those within this many nats of a variable's best, go on, up to so many more than
# will be kept.
_FIRST_STEPS = 6
_LATER_STEPS = 25
_SURVIVING_NATS = 10.0
_SPARE_SURVIVORS = 1
# An explanation is kept if it is this probable beside the best, and this far from each better one of its kind.
_LEAST_ODDS = 0.03
_LEAST_DISTANCE = 0.7
# Explanations compete on at most this many rows. Beyond that the best goes on alone, on at most `_MOST_FITTED_ROWS`.
_MOST_COMPARED_ROWS = 100
_MOST_FITTED_ROWS = 300
_LAST_STEPS = 12
# A mode's density does not charge a free fit for the lengthscales that it tuned. A cautious one gains these nats.
_CREDIT_FOR_CAUTION = 3.0


@dataclass(frozen=True)
class _Start:
    """A shape, which prior it has, and where its search starts, in the prior's standard deviations."""

    is_rough: bool
    lengths: float
    nugget: float
    is_cautious: bool = False


_SMOOTH = _Start(False, 0.0, 0.0)
_CAUTIOUS = _Start(True, 0.0, 0.0, is_cautious=True)
_ROUGH = _Start(True, -1.3, 0.3)
_WAVY = _Start(False, -2.0, 0.5)
_NOISY = _Start(True, 0.0, 1.3)
# Repeats that agree rule out noise, so steep differences must be a narrow feature. No other start climbs to that mode.
# They agree if their variance is under this share of that of all values.
_NARROW = _Start(True, -3.5, 0.0)
_AGREEMENT = 0.01


class _Prior(NamedTuple):
    """The `h` means of the log hyperparameters, and an `h x h` root of their covariance."""

    mean: Tensor
    root: Tensor

    @classmethod
    def of(cls, data: MechanismData, *, is_cautious: bool) -> "_Prior":
        prior = hyperparameter_prior(data, is_cautious=is_cautious)
        return cls(prior.mean, prior.scale_tril)


@dataclass(frozen=True, eq=False)
class Task:
    """One variable's data, and what the user allows of its explanations.

    Attributes:
        transform: "auto" to weigh several scales, or else the one that was asked for.
        has_outliers: Whether rows may be set aside.
    """

    data: MechanismData
    transform: str | None
    has_outliers: bool

    @cached_property
    def prior(self) -> _Prior:
        return _Prior.of(self.data, is_cautious=False)

    @cached_property
    def _cautious_prior(self) -> _Prior:
        return _Prior.of(self.data, is_cautious=True)

    def prior_of(self, start: _Start) -> _Prior:
        return self._cautious_prior if start.is_cautious else self.prior

    @cached_property
    def logs(self) -> LogInputs | None:
        return LogInputs.of(self.data)

    @cached_property
    def _repeats_agree(self) -> bool:
        values = self.data.values
        if not self.data.inputs.numel():
            return False
        settings, position = distinct(self.data.inputs)
        repeats = len(values) - len(settings)
        _, _, deviations = means_by(position, len(settings), values[:, None], torch.ones_like(values[:, None]))
        return repeats > 0 and bool(deviations.square().sum() / repeats < _AGREEMENT * values.var())

    def starts(self, scaling: Scaling) -> tuple[_Start, ...]:
        """The starts that suit the data on one scale. The likeliest scale gets all, and each other one two."""
        if scaling.logs is None and (scaling.warp.kind == "plain" or self.transform != "auto"):
            starts = _SMOOTH, _CAUTIOUS, _ROUGH, _WAVY, _NOISY
            return (*starts, _NARROW) if self._repeats_agree else starts
        # Long tails come from peaks and cliffs, which need a short lengthscale.
        return _SMOOTH, _ROUGH if scaling.warp.kind == "asinh" else _CAUTIOUS

    def point_of(self, start: _Start) -> Tensor:
        """The `h` log hyperparameters of a start, whitened by its prior."""
        mean, root = self.prior_of(start)
        deviations = torch.zeros_like(mean)
        if not (start.lengths or start.nugget):
            # Most starts are at the prior's mean, and need no solve.
            return deviations
        deviations[LENGTHS] = start.lengths
        deviations[Column.NUGGET] = start.nugget
        return torch.linalg.solve_triangular(root, (deviations * root.norm(dim=-1))[:, None], upper=False)[:, 0]

    def warps(self, is_outlier: Tensor) -> list[Warp]:
        believed = self.data.values[~is_outlier]
        return plausible_warps(believed) if self.transform == "auto" else [declared_warp(self.transform, believed)]


@dataclass(frozen=True, eq=False)
class _Candidate:
    """An explanation on its way to a mode.

    Attributes:
        log_prior: Its density, but for the process's marginal likelihood and the hyperparameters' prior.
        point: Its `h` log hyperparameters, whitened by their prior.
    """

    task: Task
    scaling: Scaling
    training: Training
    log_prior: float
    start: _Start
    point: Tensor
    log_density: float = -math.inf

    @property
    def is_rough(self) -> bool:
        return self.start.is_rough

    @property
    def prior(self) -> _Prior:
        return self.task.prior_of(self.start)

    @cached_property
    def explanation(self) -> Explanation:
        mean, root = self.prior
        return Explanation(self.scaling, self.training, self.is_rough, mean + root @ self.point, self.log_density)

    @cached_property
    def residuals(self) -> outliers.Residuals:
        return outliers.Residuals(self.task.data, self.explanation)

    @cached_property
    def is_admissible(self) -> bool:
        """Whether every row that it sets aside is grossly mispredicted."""
        is_outlier = self.training.is_used == 0
        return not is_outlier.any() or torch.equal(self.residuals.convicted(), is_outlier)

    def repeats(self, other: "_Candidate") -> bool:
        is_same_kind = self.is_rough == other.is_rough and self.prior is other.prior
        return (
            is_same_kind
            and self.training is other.training
            and bool((self.point - other.point).norm() < _LEAST_DISTANCE)
        )


def _candidates(task: Task, is_outlier: Tensor) -> list[_Candidate]:
    """The starts on every plausible scale, with these rows set aside."""
    data = task.data
    believed = data[~is_outlier] if is_outlier.any() else data
    of_outliers = outliers.outliers_log_density(data.values, is_outlier)
    result: list[_Candidate] = []
    warps = task.warps(is_outlier) if of_outliers > -math.inf else []
    scalings = [Scaling.of(believed, warp) for warp in warps]
    if task.logs is not None:
        # The asinh is there for long tails, and no law of amounts comes with it.
        scalings += [Scaling.of(believed, warp, task.logs) for warp in warps if warp.kind != "asinh"]
    for scaling in scalings:
        training = Training.of(data, scaling, is_outlier)
        # With the log of its slope, the density on any scale is one of the variable's own values, so all compare.
        log_prior = scaling.warp.log_prior + of_outliers + float(scaling.slope(believed.values).log().sum())
        for start in task.starts(scaling):
            point = task.point_of(start)
            credit = _CREDIT_FOR_CAUTION * start.is_cautious
            result.append(_Candidate(task, scaling, training, log_prior + credit, start, point))
    return result


def _climbed(candidates: Sequence[_Candidate], steps: int) -> list[_Candidate]:
    """The candidates after some steps, all in one batch, the most probable first. Those that failed are dropped."""
    if not candidates:
        return []
    ordered = sorted(candidates, key=lambda candidate: candidate.is_rough)
    ends, densities = posterior_modes(
        starts=padded_stack([candidate.point for candidate in ordered]),
        prior_mean=padded_stack([candidate.prior.mean for candidate in ordered]),
        prior_root=padded_stack([candidate.prior.root for candidate in ordered]),
        smooth=sum(not candidate.is_rough for candidate in ordered),
        data=Training.stack([candidate.training for candidate in ordered]),
        steps=steps,
    )
    climbed = [
        replace(candidate, point=end[: len(candidate.point)], log_density=density + candidate.log_prior)
        for candidate, end, density in zip(ordered, ends, densities.tolist(), strict=True)
        if density > -FAILED
    ]
    return _ranked(climbed)


def _ranked(candidates: Sequence[_Candidate]) -> list[_Candidate]:
    return sorted(candidates, key=lambda candidate: -candidate.log_density)


def _leaders(ranked: Sequence[_Candidate], nats: float, most: int) -> list[_Candidate]:
    """The first few distinct and admissible of one variable's ranked candidates."""
    kept: list[_Candidate] = []
    for candidate in ranked:
        if len(kept) == most or (kept and candidate.log_density < kept[0].log_density - nats):
            break
        if not any(map(candidate.repeats, kept)) and candidate.is_admissible:
            kept.append(candidate)
    return kept


def _modes(candidates: Sequence[_Candidate], tasks: Sequence[Task], most: int) -> dict[Task, list[_Candidate]]:
    """Give every start a few steps, and take each variable's most promising ones to their modes."""
    first = _climbed(candidates, _FIRST_STEPS)
    survivors = []
    for task in tasks:
        own = [candidate for candidate in first if candidate.task is task]
        survivors += _leaders(own, _SURVIVING_NATS, most + _SPARE_SURVIVORS)
        # An outlier may yet be acquitted, and an exact fit gains most of its evidence in its last steps. So the best
        # start that believes every row always goes on, and so does the best smooth one on the likeliest scale.
        whole = [candidate for candidate in own if candidate.training.is_used.all()]
        simplest = [one for one in whole if one.scaling.warp.log_prior == 0 and not one.is_rough]
        survivors += [candidate for candidate in dict.fromkeys(whole[:1] + simplest[:1]) if candidate not in survivors]
    last = _climbed(survivors, _LATER_STEPS)
    return {task: [candidate for candidate in last if candidate.task is task] for task in tasks}


def _compete(tasks: Sequence[Task], most: int) -> list[list[_Candidate]]:
    """Each variable's best candidates. Outliers are tried for as long as the best one has a new suspect."""
    found: dict[Task, list[_Candidate]] = {task: [] for task in tasks}
    tried: set[tuple[Task, tuple[bool, ...]]] = set()
    proposals = []
    for task in tasks:
        proposals.append((task, torch.zeros_like(task.data.values, dtype=torch.bool)))
        if task.has_outliers:
            proposals += [(task, is_outlier) for is_outlier in outliers.far_from_median(task.data)]

    while proposals:
        candidates = []
        for task, is_outlier in proposals:
            if (key := (task, tuple(is_outlier.tolist()))) not in tried:
                tried.add(key)
                candidates += _candidates(task, is_outlier)
        active = list(dict.fromkeys(candidate.task for candidate in candidates))
        proposals = []
        for task, modes in _modes(candidates, active, most).items():
            found[task] = _leaders(_ranked(found[task] + modes), -math.log(_LEAST_ODDS), most)
            if task.has_outliers and found[task]:
                suspects = found[task][0].residuals.with_next_suspect()
                if suspects is not None:
                    proposals.append((task, suspects))
    return list(found.values())


def _from_prior(task: Task) -> Explanation:
    """The explanation with the prior's hyperparameters, for too few rows or a fit that failed."""
    is_outlier = torch.zeros_like(task.data.values, dtype=torch.bool)
    scaling = Scaling.of(task.data, task.warps(is_outlier)[0])
    return Explanation(scaling, Training.of(task.data, scaling, is_outlier), False, task.prior.mean, 0.0)


def spread_rows(values: Tensor, most: int) -> Tensor:
    """The positions of at most so many rows: the most extreme values, and others that are evenly spaced in time."""
    if len(values) <= most:
        return torch.arange(len(values), device=values.device)
    extremes = most // 20
    order = values.argsort(stable=True)
    even = torch.linspace(0, len(values) - 1, most - 2 * extremes, device=values.device).round().long()
    return torch.cat([even, order[:extremes], order[-extremes:]]).unique()


def _on_all_rows(task: Task, best: _Candidate, compared: Tensor) -> _Candidate:
    """Carry the best candidate on some rows over to all of them, and set aside those that it grossly mispredicts."""
    data = task.data
    is_unseen = torch.ones_like(data.values, dtype=torch.bool).index_put((compared,), best.training.is_used == 0)
    unseen = replace(best, task=task, training=Training.of(data, best.scaling, is_unseen))
    is_outlier = unseen.residuals.convicted() & task.has_outliers
    return replace(unseen, training=Training.of(data, best.scaling, is_outlier))


def explain(tasks: Sequence[Task], most: int) -> list[list[Explanation]]:
    """For each variable, at most so many explanations of its data, the most probable first."""
    explanations: dict[Task, list[Explanation]] = {}
    fitted = [task for task in tasks if len(task.data) > 1]
    compared = [spread_rows(task.data.values, _MOST_COMPARED_ROWS) for task in fitted]
    samples = [replace(task, data=task.data[rows]) for task, rows in zip(fitted, compared, strict=True)]
    large = []
    for task, rows, leaders in zip(fitted, compared, _compete(samples, most), strict=True):
        if len(rows) == len(task.data):
            explanations[task] = [candidate.explanation for candidate in leaders]
        elif leaders:
            large.append(_on_all_rows(task, leaders[0], rows))

    whole = {candidate.task: candidate.training for candidate in large}
    thinned = [replace(one, training=one.training[spread_rows(one.training.y, _MOST_FITTED_ROWS)]) for one in large]
    for candidate in _climbed(thinned, _LAST_STEPS):
        explanations[candidate.task] = [replace(candidate, training=whole[candidate.task]).explanation]
    return [explanations.get(task) or [_from_prior(task)] for task in tasks]
