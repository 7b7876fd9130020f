"""The one meaning of feasible: the joint chance that the means keep every limit."""

import torch
from torch import Tensor

from ..definition.target import Target
from ..models.base import POINTWISE_DRAWS, Beliefs

# A setting is sure to keep the limits if it has this chance.
SURE = 0.95


@torch.no_grad()
def probability_feasible(beliefs: Beliefs, target: Target, X: Tensor) -> Tensor:
    """The `r` chances that the means at `r x d` settings keep every limit."""
    if not target.has_limits:
        return X.new_ones(len(X))
    draws = [(weight, belief.pointwise_draws(POINTWISE_DRAWS)(X)) for weight, belief in beliefs]
    shares = [weight * (target.violations(means) <= 0).all(-1).to(X).mean(0) for weight, means in draws]
    return torch.stack(shares).sum(0).clamp_max(1)
