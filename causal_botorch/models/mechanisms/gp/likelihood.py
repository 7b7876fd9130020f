"""The marginal likelihood of a batch of processes, and the search for its posterior mode."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....spaces.lbfgs import minimize_from
from .kernel import Column, Kernel
from .training import Training

# The loss of hyperparameters at which a matrix has no Cholesky factor.
FAILED = 1e30
# Processes are evaluated in slices of about this many matrix entries, which stay in the processor's cache.
_SLICE = 200_000
# The search stays within this many standard deviations of the prior's mean.
_REACH = 5.0
# A log density need only be right to a few hundredths.
_TOLERANCES: dict[str, Any] = {"ftol": 1e-4, "gtol": 1e-2, "maxls": 8}


def negative_log_likelihood(hyperparameters: Tensor, smooth: int, data: Training) -> Tensor:
    """`(y' K^-1 y + log|K| + n log(2 pi)) / 2` for each of `c` processes, or NaN where `K` has no Cholesky factor.

    Args:
        hyperparameters: `c x h` logs.
        smooth: How many of the processes, the first ones, are smooth.
        data: A batch of `c`.
    """
    kernel = Kernel(hyperparameters, smooth)
    matrix = kernel(data.z, data.u, data.z, data.u)
    if data.blocks.shape[-1]:
        matrix = matrix + hyperparameters[:, Column.BLOCKS, None, None].exp() * (data.blocks @ data.blocks.mT)
    if not data.is_used.all():
        matrix = matrix * (data.is_used[:, :, None] * data.is_used[:, None, :])
    # A row that is not used becomes an independent one of variance 1, which adds nothing to the determinant.
    noise = (data.noise(hyperparameters) + kernel.jitter[:, None]).where(data.is_used > 0, 1.0)
    matrix = matrix + torch.diag_embed(noise)

    with torch.no_grad():
        factor, failed = torch.linalg.cholesky_ex(matrix)
        root = torch.linalg.solve_triangular(factor, torch.diag_embed(data.is_used), upper=False)
        whitened = root @ data.y[..., None]
        squares = whitened.square().sum((1, 2)) + math.log(2 * math.pi) * data.is_used.sum(-1)
        value = (squares / 2 + factor.diagonal(dim1=1, dim2=2).log().sum(-1)).masked_fill(failed > 0, torch.nan)
        alpha = root.mT @ whitened
        slope = (root.mT @ root - alpha @ alpha.mT) / 2
    # The slope in the matrix is `(K^-1 - K^-1 y y' K^-1) / 2`, so autograd need not go through the decomposition.
    change = (slope * matrix).sum((1, 2))
    return value + (change - change.detach())


def posterior_modes(
    starts: Tensor, prior_mean: Tensor, prior_root: Tensor, smooth: int, data: Training, steps: int
) -> tuple[Tensor, Tensor]:
    """Climb the posterior density of the hyperparameters of `c` processes, all in one batch.

    Args:
        starts: `c x h` points, whitened by the prior, which makes the problem well conditioned.
        prior_mean: The `c x h` means of the log hyperparameters.
        prior_root: The `c x h x h` roots of their covariances.
        smooth: How many of the processes, the first ones, are smooth.
        data: A batch of `c`.
        steps: The most steps of L-BFGS-B.

    Returns:
        The `c x h` ends, in the units of the starts, and their `c` log densities up to a constant.
    """
    per_slice = max(1, _SLICE // data.y.shape[-1] ** 2)

    def loss(points: np.ndarray, batch_indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        values = []
        gradients = []
        members = torch.tensor(batch_indices, device=starts.device)
        for some, whitened in zip(members.split(per_slice), starts.new_tensor(points).split(per_slice), strict=True):
            whitened = whitened.detach().requires_grad_()
            logs = prior_mean[some] + (prior_root[some] @ whitened[..., None])[..., 0]
            value = (
                negative_log_likelihood(logs, int((some < smooth).sum()), data[some]) + whitened.square().sum(-1) / 2
            )
            (gradient,) = torch.autograd.grad(value.sum(), whitened)
            is_sound = (value + gradient.sum(-1)).isfinite()
            values.append(value.where(is_sound, FAILED))
            gradients.append(gradient.where(is_sound[:, None], 0.0))
        return torch.cat(values).numpy(force=True), torch.cat(gradients).numpy(force=True)

    bounds = [(-_REACH, _REACH)] * starts.shape[-1]
    with torch.enable_grad():
        ends, losses = minimize_from(loss, starts.numpy(force=True), bounds, maxiter=steps, **_TOLERANCES)
    return starts.new_tensor(ends), -starts.new_tensor(losses)
