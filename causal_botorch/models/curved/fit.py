"""The posterior mode of the hyperparameters. It depends on the data alone: no fit starts from an earlier one."""

import math

import numpy as np
import torch
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched
from torch import Tensor

from .kernel import AMPLITUDES, DOSE_LENGTH, JITTER, LENGTHS, NUGGET, Kernel, prior, with_noise
from .scaling import Training

# Mechanisms are evaluated in slices of about this many matrix entries, which stay in the processor's cache.
_SLICE = 300_000
# The starts compete on at most this many settings, and only the winner goes on to all of them.
_SCREENED = 100
_WORST = 1e30


def minus_log_likelihood(hyperparameters: Tensor, data: Training, noise: Tensor, usual: float) -> tuple[Tensor, Tensor]:
    """`(y' K^-1 y + log|K|) / 2` for `b` mechanisms, and its `b x (6 + m)` gradient `tr(W dK) / 2`.

    `W = K^-1 - K^-1 y y' K^-1`. A sample's variance is its known `noise` plus `usual` times the nugget.
    """
    kernel, used = Kernel(hyperparameters), data.counts > 0
    terms = kernel.terms(data.z, data.doses, data.z, data.doses)
    matrix = with_noise(kernel.combine(terms), data.counts, noise + usual * kernel.nugget, kernel.jitter)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    root = torch.linalg.solve_triangular(factor, torch.eye(len(used[0])).to(factor), upper=False) * used[:, None]
    whitened = root @ data.y[..., None]
    value = whitened.square().sum((1, 2)) / 2 + factor.diagonal(dim1=1, dim2=2).log().sum(-1)
    alpha = root.mT @ whitened
    W = (root.mT @ root).baddbmm_(alpha, alpha.mT, alpha=-1)

    gradient, diagonal = torch.empty_like(hyperparameters), W.diagonal(dim1=1, dim2=2)
    weighted, amplitudes = [W * term for term in terms], hyperparameters[:, AMPLITUDES].exp()
    traces = torch.stack([part.sum((1, 2)) for part in weighted], -1)
    gradient[:, AMPLITUDES] = amplitudes * (traces + JITTER * diagonal.sum(-1, True)) / 2
    gradient[:, NUGGET] = usual * kernel.nugget * (diagonal / data.counts.clamp_min(1)).sum(-1) / 2

    def in_lengths(M: Tensor, x: Tensor) -> Tensor:
        # For each column of x, `sum_jk M_jk (x_j - x_k)^2 / 2`.
        return (x * (M.sum(-1, True) * x - M @ x)).sum(1)

    gradient[:, LENGTHS] = amplitudes[:, 1:2] * in_lengths(weighted[1], data.z / kernel.lengths)
    gradient[:, DOSE_LENGTH] = amplitudes[:, 3] * in_lengths(weighted[3], data.doses / kernel.dose_length).sum(-1)
    good = (failed == 0) & (value + gradient.sum(-1)).isfinite()
    return value.where(good, _WORST), gradient.where(good[:, None], 0.0)


def fit(data: Training, inputs: Tensor, noise: Tensor, usual: float) -> Tensor:
    """The `p x (6 + m)` log hyperparameters, for `p x m` marks of the real inputs. A failed fit has the prior's."""
    belief, (p, n) = prior(inputs, data.doses.shape[-1]), data.y.shape
    if n < 2:
        return belief.mean

    def descend(starts: Tensor, rows: Training, steps: int) -> tuple[Tensor, Tensor]:
        # In the prior's standard deviations, where the problem is far better conditioned.
        def objective(points: np.ndarray, batch_indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
            points_, owners = inputs.new_tensor(points), torch.tensor(batch_indices, device=inputs.device) % p
            logs, size = belief.mean[owners] + belief.stddev[owners] * points_, max(1, _SLICE // rows.y.shape[1] ** 2)
            pairs = zip(logs.split(size), owners.split(size), strict=True)
            parts = [minus_log_likelihood(part, rows[which], noise[which], usual) for part, which in pairs]
            value, gradient = map(torch.cat, zip(*parts, strict=True))
            value, gradient = value + points_.square().sum(-1) / 2, gradient * belief.stddev[owners] + points_
            return value.numpy(force=True), gradient.numpy(force=True)

        bounds = [(-5.0, 5.0)] * starts.shape[-1]
        options = {"factr": None, "ftol": 1e-4, "pgtol": 1e-2, "maxiter": steps, "maxls": 8, "pass_batch_indices": True}
        ends, values, _ = fmin_l_bfgs_b_batched(
            objective, starts.flatten(0, 1).numpy(force=True), bounds=bounds, **options
        )
        least, best = inputs.new_tensor(values).view(-1, p).min(0)
        return inputs.new_tensor(ends).view_as(starts)[best, torch.arange(p)], least

    # One start explains the data as smooth and exact, one as wiggly, and one as noisy.
    starts = torch.zeros(3, *belief.mean.shape).to(inputs)
    starts[1, :, LENGTHS], starts[1, :, NUGGET], starts[2, :, NUGGET] = -math.log(7) * inputs, 0.5, 1.5
    some = torch.linspace(0, n - 1, min(n, _SCREENED), device=inputs.device).long()
    with torch.inference_mode():
        found, least = descend(
            starts, Training(data.z[:, some], data.doses[:, some], data.y[:, some], data.counts[:, some]), 40
        )
        if n > _SCREENED:
            found, least = descend(found[None], data, 15)
    return belief.mean + belief.stddev * found.clone() * (least < _WORST)[:, None]
