"""A Cholesky factor that rounding cannot prevent."""

import torch
from torch import Tensor

# These shares of each row's largest entry are added to the diagonal in turn, until the factor exists.
_LIFTS = (1e-10, 1e-7, 1e-4, 1e-1, 1e2)
_LEAST_LIFT = 1e-100


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of `... x n x n` covariances, with as little added to a diagonal as rounding requires.

    GPyTorch's own adds absolute amounts, which would swamp the variances that remain after data with no noise.
    """
    factor, failed = torch.linalg.cholesky_ex(matrix)
    for share in _LIFTS:
        if not failed.any():
            break
        lift = share * (matrix.detach().abs().amax(-1) + _LEAST_LIFT) * (failed > 0)[..., None]
        matrix = matrix + torch.diag_embed(lift)
        factor, failed = torch.linalg.cholesky_ex(matrix)
    return factor


def inverse_factor(matrix: Tensor) -> Tensor:
    """`L^-1` for the lower Cholesky factor `L` of `... x n x n` covariances."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(cholesky(matrix), identity, upper=False)
