"""Standard errors as weights in a linear regression."""

import torch
from torch import Tensor

# One row weighs at most this many times as much as a typical one, or as little.
_WIDEST_RATIO = 1e8


def row_weights(n_samples: Tensor, Yvar: Tensor, known_noise: Tensor | None) -> Tensor:
    """Say how many samples each row is worth, in each variable's regression.

    A standard error includes what a variable inherits from its parents, so it is no noise variance of a regression.
    Only the ratios between the rows' errors are used, and the regression learns their common factor.

    Args:
        n_samples: The `n` numbers of samples that the rows are means of.
        Yvar: `n x p` squared standard errors, with NaN where one is not known.
        known_noise: The `p` variances of one sample, or None. With them, the errors count as they are.

    Returns:
        `n x p` weights, or `n_samples` itself if no error is known.
    """
    is_known = ~Yvar.isnan()
    if not is_known.any():
        return n_samples
    of_one_sample = known_noise
    if of_one_sample is None:
        of_one_sample = (Yvar * n_samples[:, None]).where(Yvar > 0, torch.nan).nanmedian(0).values
    weights = (of_one_sample / Yvar).clamp(1 / _WIDEST_RATIO, _WIDEST_RATIO)
    return weights.where(~weights.isnan(), n_samples[:, None])
