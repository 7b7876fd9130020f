"""Sample the processes of several variables. The result depends on the data alone."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ...tensors import evenly
from . import outliers, priors
from .likelihood import Likelihood
from .posterior import GPPosterior
from .priors import Column
from .sampler import Particles, sample
from .samples import Samples
from .training import block_contrasts, noise_terms
from .unknowns import ABSENT, BENT, FIRST_CAUSE, SCALE, SHAPE, Task, kernel_of

# A variable has at most so many samples. More rows leave less doubt and cost more, so then it has fewer: about so many
# rows in all its samples while they are drawn, and so many in those that are kept.
_MOST_SAMPLES = 16
_FEWEST_DRAWN = 6
_ROWS_DRAWN = 640
_ROWS_KEPT = 1600
# A slip is set aside if it misses by this much of the latent values' standard deviation.
_GROSS = 1.0
# A batch of variables has about so many numbers for its pairs of rows, which then stay in the processor's cache.
_BATCH = 500_000
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def posteriors(tasks: Sequence[Task]) -> list[GPPosterior]:
    """The posterior of each task."""
    found: dict[Task, GPPosterior] = {}
    for count, batch in _batches([task for task in tasks if len(task.data) > 1]):
        likelihood = Likelihood(batch)
        unknowns = [task.unknowns for task in batch]
        with torch.inference_mode():
            particles = sample(likelihood, unknowns, count)
        for task, *own in zip(batch, *particles, strict=True):
            found[task] = _posterior(task, Particles(*(part.to(task.data.chances.device, copy=True) for part in own)))
    return [found.get(task) or _typical(task) for task in tasks]


def _batches(tasks: Sequence[Task]) -> list[tuple[int, list[Task]]]:
    """Group the tasks that draw equally many samples."""
    batches: list[tuple[int, list[Task]]] = []
    for task in sorted(tasks, key=lambda task: len(task.rows)):
        n = len(task.rows)
        count = min(_MOST_SAMPLES, max(_FEWEST_DRAWN, int(_ROWS_DRAWN / n)))
        size = n**2 * (count + len(task.data.chances))
        if not batches or batches[-1][0] != count or size * (len(batches[-1][1]) + 1) > _BATCH:
            batches.append((count, []))
        batches[-1][1].append(task)
    return batches


def _typical(task: Task) -> GPPosterior:
    """With too few rows to learn from: one process with the prior's middle, in all causes that are not unlikely."""
    chances = task.unknowns.chances.to(task.data.chances)
    choices = torch.zeros(1, len(chances), dtype=torch.long, device=chances.device)
    causes = slice(FIRST_CAUSE, FIRST_CAUSE + task.causes)
    choices[0, causes] = BENT * (chances[causes, ABSENT] < 0.9)
    samples = samples_of(task, chances.new_zeros(1, task.unknowns.normals), choices)
    return GPPosterior(task.data, samples, 1 - chances[FIRST_CAUSE + task.cause_of, ABSENT])


def _posterior(task: Task, particles: Particles) -> GPPosterior:
    drawn = len(particles.normals)
    kept = evenly(drawn, min(drawn, math.ceil(_ROWS_KEPT / len(task.data))))
    samples = samples_of(task, particles.normals[kept], particles.choices[kept])
    samples = _with_factor(task, samples)
    if len(task.rows) < len(task.data) or not samples.is_used.all():
        samples = _with_all_outliers(task, samples)
    warps = samples.scaling.warps.keeping_sign_of_amounts(task.data.values)
    samples = replace(samples, scaling=replace(samples.scaling, warps=warps))
    is_cause = particles.visited[:, FIRST_CAUSE + task.cause_of] != ABSENT
    return GPPosterior(task.data, samples, is_cause.to(task.data.chances).mean(0))


def samples_of(task: Task, normals: Tensor, choices: Tensor) -> Samples:
    """The processes that `c x j` normals and `c x k` choices stand for. Either may have padding at its end."""
    mean, loadings = task.hyperparameters
    logs = mean + normals[:, : len(loadings)] @ loadings
    roles = choices[:, FIRST_CAUSE + task.cause_of]
    kernel = kernel_of(logs, choices[:, SHAPE], roles, task.share)
    scales = task.scales[choices[:, SCALE]]
    variances = logs[:, : len(Column), None].exp().unbind(1)
    known, reported, ordinary = noise_terms(task.data, scales.stretch).unbind(1)
    noise = known + variances[Column.OWN_SHARE] * reported + variances[Column.NUGGET] * ordinary
    is_used = ~scales.sets_aside
    is_used[:, task.rows] &= choices[:, FIRST_CAUSE + task.causes :][:, : len(task.rows)] == 0
    samples = Samples(
        scaling=scales.scaling,
        kernel=kernel,
        nugget=variances[Column.NUGGET][:, 0],
        z=scales.scaling.inputs.scaled(task.x),
        y=scales.y,
        stretch=scales.stretch,
        noise=noise + kernel.jitter[:, None],
        offsets=variances[Column.BLOCKS].sqrt()[..., None] * block_contrasts(task.data.blocks),
        is_used=is_used,
    )
    return samples.narrowed()


def _with_factor(task: Task, samples: Samples) -> Samples:
    """Multiply each sample's variances by a draw of their shared factor, which the likelihood had integrated out."""
    seen = samples.on_rows(task.rows)
    squares = (seen.y[:, None] @ seen.root()).square().sum((1, 2))
    # These quantiles are evenly spread, in no order, for any number of samples.
    shares = (np.arange(len(samples)) * _GOLDEN_RATIO + 0.5) % 1
    chi_squares = scipy.special.chdtri(task.dof + seen.is_used.sum(-1).numpy(force=True), shares)
    factors = (task.dof + squares) / squares.new_tensor(chi_squares)
    return replace(
        samples,
        kernel=samples.kernel.times(factors),
        nugget=factors * samples.nugget,
        noise=factors[:, None] * samples.noise,
        offsets=factors.sqrt()[:, None, None] * samples.offsets,
    )


def _with_all_outliers(task: Task, samples: Samples) -> Samples:
    """Judge the rows that the sampler did not see too. A slip that is only slight stays, with its size as its error."""
    nothing = torch.full_like(task.data.blocks, -1)
    mean, variance = samples.on_rows(task.rows).predict(samples.z, samples.offsets, task.rows, nothing)
    predictive = torch.distributions.Normal(mean, (variance + samples.noise).sqrt())
    if_used = predictive.log_prob(samples.y) + samples.stretch.log()
    if_slip = outliers.log_density(task.data.values) + priors.SLIP_LOG_ODDS
    is_slip = ~samples.is_used | (task.may_slip.index_fill(0, task.rows, False) & (if_slip > if_used))
    misses = (samples.y - mean).abs()
    is_slight = is_slip & (misses < _GROSS)
    return replace(samples, is_used=~is_slip | is_slight, noise=samples.noise + is_slight * misses.square())
