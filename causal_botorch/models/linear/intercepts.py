"""Let the data show that intercepts are zero or small, as they are where values are measured from a control's mean.

Each intercept is either free, or `Normal(0, width^2 noise)`. The width and the share of free intercepts are the same
for all variables, and are averaged over by their evidence. So many variables together show what none could alone,
and one large intercept neither is shrunk nor frees the others.
"""

import torch
from torch import Tensor

from .prior import has_spread
from .regression import Regression
from .statistics import Moments
from .structure import Structure

# The `w` candidate widths, in standard deviations of the noise, which are equally likely. A wider one would shrink
# nothing. More weight on zero would take small intercepts for none, and leave their intervals too narrow.
_WIDTHS = torch.tensor([0.0, 0.1, 0.2, 0.4, 0.8, 1.6], dtype=torch.float64)
# The `s` candidate shares of free intercepts, and their prior. "None" and "all" have real weight.
_FREE_SHARES = torch.tensor([0.0, 0.03, 0.1, 0.3, 0.6, 1.0], dtype=torch.float64)
_SHARE_PRIOR = torch.tensor([0.4, 0.05, 0.05, 0.05, 0.05, 0.4], dtype=torch.float64)
# A flat prior has no evidence of its own. A free intercept gets that of a prior of this width about the data's own
# level, which no origin changes.
_FREE_WIDTH = 5.0
# A smaller probability of being free, or share of an estimate that is kept, is rounding.
_ROUNDING = 1e-12


def intercept_precision(
    structure: Structure, regressions: list[Regression], columns: Moments, known_noise: Tensor | None
) -> Tensor:
    """Find for each intercept the one prior about zero that gives it the posterior mean of the average.

    Args:
        structure: The graph.
        regressions: Each bundle's posterior with free intercepts.
        columns: The moments of the single columns of their data, as in `Statistics.columns`.
        known_noise: `p` noise variances, or None if they are learned.

    Returns:
        The `batch x p` precisions, per unit of noise variance. That of a free intercept is 0.
    """
    estimate = structure.by_variable([regression.intercept for regression in regressions])
    variance = structure.by_variable([regression.intercept_variance for regression in regressions])
    squared_widths = _WIDTHS.to(variance).square()

    # These are `batch x p x w`: how the estimate spreads under each width, and the evidence against a free intercept.
    spread = variance[..., None] + squared_widths
    half_square = estimate[..., None].square() / spread / 2
    if known_noise is None:
        alpha = structure.by_variable([regression.alpha for regression in regressions])
        beta = structure.by_variable([regression.beta for regression in regressions])
        misfit = alpha[..., None] * (half_square / beta[..., None]).log1p()
    else:
        misfit = half_square / known_noise[:, None]
    bayes_factor = _FREE_WIDTH * spread.rsqrt() * (-misfit).exp()

    is_judged = _can_be_judged(structure, columns)
    is_tied = _tied_probabilities(bayes_factor.where(is_judged[..., None], 1.0))
    # A prior of precision `t` removes the share `t v / (1 + t v)` of an estimate whose variance is `v`.
    removed = (is_tied * variance[..., None] / spread).sum(-1) * is_judged
    return removed / (1 - removed).clamp_min(_ROUNDING) / variance


def _can_be_judged(structure: Structure, columns: Moments) -> Tensor:
    """Say which of the `batch x p` intercepts the data can judge. The others stay free, and are no evidence.

    Until a response has varied, its intercept cannot be told from noise. Until a parent has, not from its weight.
    """
    p = structure.p
    varies = has_spread(columns)
    has_constant_parent = [parents.any(-1) for parents in structure.gather(~varies[..., :p])]
    return varies[..., p : 2 * p] & ~structure.by_variable(has_constant_parent)


def _tied_probabilities(bayes_factor: Tensor) -> Tensor:
    """Turn `batch x p x w` Bayes factors into the probabilities that a width holds and that an intercept has it."""
    shares = _FREE_SHARES.to(bayes_factor).clamp_min(_ROUNDING)
    # The dimensions are `batch x p x w x s`.
    tied = bayes_factor[..., None] * (1 - shares)
    evidence = tied + shares
    log_posterior = evidence.log().sum(-3, keepdim=True) + _SHARE_PRIOR.to(evidence).log()
    posterior = (log_posterior - log_posterior.logsumexp((-2, -1), keepdim=True)).exp()
    return (posterior * tied / evidence).sum(-1)
