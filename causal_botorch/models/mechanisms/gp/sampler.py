"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), for several posteriors side by side.

An unknown is either a standard normal or a choice among a few options. The particles start from the prior. Each stage
gives the likelihood more weight, resamples, and moves every particle by Metropolis steps. Each posterior has random
numbers of its own, so its samples do not depend on the others.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors import padded_stack

# So many stages, with so many Metropolis steps in each.
_STAGES = 8
_STEPS = 16
# The likelihood's weight grows evenly, and is whole in so many last stages.
_FINAL_STAGES = 2
# The first stage chooses among so many times as many draws from the prior. Fewer often miss a sharp mode.
_SURPLUS = 28
# This share of the steps changes a choice, and this share of those changes two. The rest move some of the normals.
_SHARE_OF_CHOICES = 0.35
_SHARE_OF_PAIRS = 0.2
_SHARE_MOVED = 0.75
# A move's size, in the prior's standard deviations, lies between these on a log scale.
_SIZES = (0.15, 1.0)
# The random numbers depend on their dtype, so that must not be torch's default, which a user may set.
_DTYPE = torch.float32


class Unknowns(NamedTuple):
    """One posterior's prior.

    Attributes:
        normals: How many standard normals it has.
        chances: The `k x o` prior chances of the options of `k` choices. An option with none is never proposed.
        attention: The `k` relative rates at which the choices are proposed for a change.
    """

    normals: int
    chances: Tensor
    attention: Tensor


class Particles(NamedTuple):
    """`c` samples of each of `b` posteriors, padded with zeros.

    Attributes:
        normals: `b x c x j`.
        choices: The `b x c x k` positions of the options.
        visited: The `b x t x k` choices after every step of the last stages, which give chances more exactly.
    """

    normals: Tensor
    choices: Tensor
    visited: Tensor


class _Draws(NamedTuple):
    """The random numbers of `t` steps of `c` particles.

    Attributes:
        kept, added: `t x c x j`. The normals `x` become `kept * x + added`, which leaves their prior as it is.
        shifts: `t x c x k`. Each choice moves on by so many of its possible options, in a circle.
        thresholds: The `t x c` log ratios above which a step is accepted.
    """

    kept: Tensor
    added: Tensor
    shifts: Tensor
    thresholds: Tensor


def _draws(unknowns: Unknowns, steps: int, count: int, rng: torch.Generator) -> _Draws:
    def uniform(size: int = 1) -> Tensor:
        return torch.rand(steps, count, size, generator=rng, dtype=_DTYPE)

    options = (unknowns.chances > 0).sum(-1)
    kind = uniform() / _SHARE_OF_CHOICES
    attention = unknowns.attention * (options > 1)
    shifts = torch.zeros(steps, count, len(options), dtype=torch.long)
    if attention.any():
        changed = attention.multinomial(2 * steps * count, replacement=True, generator=rng).view(steps, count, 2)
        by = 1 + (uniform(2) * (options[changed] - 1)).long()
        shifts.scatter_add_(-1, changed, by * (kind < torch.tensor([1, _SHARE_OF_PAIRS])))

    least, most = _SIZES
    is_moved = ~shifts.any(-1, keepdim=True) & (uniform(unknowns.normals) < _SHARE_MOVED)
    sizes = (least * (most / least) ** uniform() * is_moved).double()
    added = sizes * torch.randn(sizes.shape, generator=rng, dtype=_DTYPE)
    return _Draws((1 - sizes.square()).sqrt(), added, shifts, uniform()[..., 0].log())


def sample(
    log_likelihood: Callable[[Tensor, Tensor], Tensor], priors: Sequence[Unknowns], count: int, seed: int = 0
) -> Particles:
    """Draw `count` samples of each of `b` posteriors.

    Args:
        log_likelihood: Maps `b x c x j` normals and `b x c x k` choices to `b x c` values, which may be `-inf`.
        priors: Those of the `b` posteriors, on the CPU.
    """
    rngs = [torch.Generator().manual_seed(seed) for _ in priors]
    chances = padded_stack([prior.chances for prior in priors])
    chances[..., 0] += chances.sum(-1) == 0
    # The particles hold ranks among the possible options, so that a step never proposes another.
    possible = (chances == 0).byte().argsort(dim=-1, stable=True)
    options = (chances > 0).sum(-1)
    log_chances = chances.gather(-1, possible).log()

    def by_rank(table: Tensor, ranks: Tensor) -> Tensor:
        return table.gather(-1, ranks.mT).mT

    many = _SURPLUS * count
    pairs = list(zip(priors, rngs, strict=True))
    normals = padded_stack(
        [torch.randn(many, prior.normals, generator=rng, dtype=_DTYPE).double() for prior, rng in pairs]
    )
    ranks = padded_stack(
        [
            row[: len(prior.chances)].exp().multinomial(many, replacement=True, generator=rng).mT
            for row, (prior, rng) in zip(log_chances, pairs, strict=True)
        ]
    )
    steps = _STAGES * _STEPS
    each = [_draws(prior, steps, count, rng) for prior, rng in pairs]
    draws = zip(*(padded_stack(parts).unbind(1) for parts in zip(*each, strict=True)), strict=True)

    first = zip(normals.split(2 * count, 1), by_rank(possible, ranks).split(2 * count, 1), strict=True)
    fit = torch.cat([log_likelihood(*some) for some in first], 1)
    weight = 0.0
    visited = []
    for stage in range(_STAGES):
        earlier, weight = weight, min(1.0, (stage + 1) / (_STAGES - _FINAL_STAGES + 1))
        if weight > earlier:
            index = resampled((weight - earlier) * fit, count)
            normals, ranks = (part.take_along_dim(index[..., None], 1) for part in (normals, ranks))
            fit = fit.gather(1, index)
        prior = by_rank(log_chances, ranks).sum(-1)
        for _ in range(_STEPS):
            kept, added, shifts, thresholds = next(draws)
            new_normals = added.addcmul(kept, normals)
            new_ranks = (ranks + shifts) % options[:, None]
            new_fit = log_likelihood(new_normals, by_rank(possible, new_ranks))
            new_prior = by_rank(log_chances, new_ranks).sum(-1)
            is_accepted = (new_prior - prior).add_(new_fit - fit, alpha=weight) > thresholds
            normals = new_normals.where(is_accepted[..., None], normals)
            ranks = new_ranks.where(is_accepted[..., None], ranks)
            fit = new_fit.where(is_accepted, fit)
            prior = new_prior.where(is_accepted, prior)
            if weight == 1:
                visited.append(ranks)
    return Particles(normals, by_rank(possible, ranks), by_rank(possible, torch.cat(visited, 1)))


def resampled(log_weights: Tensor, count: int) -> Tensor:
    """`b x count` positions in proportion to `b x c` weights, by systematic resampling."""
    cumulative = log_weights.clamp_min(-1e300).softmax(-1).cumsum(-1)
    shares = ((torch.arange(count).to(cumulative) + 0.5) / count).repeat(len(cumulative), 1)
    return torch.searchsorted(cumulative, shares)
