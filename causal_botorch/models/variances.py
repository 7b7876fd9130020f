"""The variances of the noise in several experiments."""

from torch import Tensor

# The experiments get variances of their own only if at least so many have a scatter, and the logs of those variances
# vary by this much more than sampling explains.
_LEAST_EXPERIMENTS = 3
_LEAST_EXCESS = 0.2


def moderated(squares: Tensor, dof: Tensor, pooled: Tensor) -> Tensor:
    """Shrink `k` experiments' variances towards each other, as far as they agree (Smyth, 2004).

    Args:
        squares: Their `k` residual sums of squares.
        dof: The `k` degrees of freedom of those.
        pooled: The variance that all get if they do not differ.
    """
    has_scatter = (dof > 0) & (squares > 0)
    if has_scatter.sum() < _LEAST_EXPERIMENTS:
        return pooled.expand_as(dof)
    half_dof = dof[has_scatter] / 2
    unbiased_logs = (squares[has_scatter] / 2).log() - half_dof.digamma()
    excess = unbiased_logs.var() - half_dof.polygamma(1).mean()
    if excess < _LEAST_EXCESS:
        return pooled.expand_as(dof)
    # This inverts the trigamma function, to first order.
    half_prior_dof = 1 / excess + 0.5
    prior_squares = 2 * (unbiased_logs.mean() + half_prior_dof.digamma()).exp()
    return (prior_squares + squares) / (2 * half_prior_dof + dof)
