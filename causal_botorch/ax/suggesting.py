"""Suggestions that leave out what was abandoned."""

import torch
from torch import Tensor

from ..campaign import OpenCampaign
from ..errors import InputError
from ..seeding import seeded
from ..spaces.actions import Actions
from ..spaces.base import Space, domain_of
from ..spaces.pool import Pool

_TRIES = 1000
_NOTHING_LEFT = (
    "Every setting that is allowed was abandoned. Ax suggests again what failed, but not what was abandoned."
)


def suggestions(
    campaign: OpenCampaign, space: Space, n: int, pending: list[Tensor], abandoned: list[Tensor]
) -> list[Tensor]:
    """The `d` doses of each of `n` arms."""
    levers = campaign.resolved.levers
    domain = domain_of(space, levers)

    def is_new(row: Tensor) -> bool:
        return not any(torch.equal(row, other) for other in abandoned)

    def suggest(count: int, waiting: list[Tensor]) -> list[Tensor]:
        own = None if space is campaign.problem.space else space
        return [levers.row(setting) for setting in campaign.suggest(count, map(levers.setting, waiting), space=own)]

    if abandoned and isinstance(domain, Actions):
        if not (left := [levers.setting(row, sparse=True) for row in domain.choices if is_new(row)]):
            raise InputError(_NOTHING_LEFT)
        space = Pool(left)
    rows = suggest(n, pending)
    # In a box, a corner or a point of a grid can come up again.
    for k in (k for k in range(n) if not is_new(rows[k])):
        (rows[k],) = suggest(1, [*pending, *abandoned, *rows])
        with seeded(campaign.seed, campaign.n_samples, len(pending), k):
            draws = (domain.draw() for _ in range(_TRIES))
            if (row := rows[k] if is_new(rows[k]) else next(filter(is_new, draws), None)) is None:
                raise InputError(_NOTHING_LEFT)
        rows[k] = row
    return rows
