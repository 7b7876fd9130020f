"""Observations as the means of groups, each of one setting in one block, and the noise about those means."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ...definition.observations import Observation, blocks_of
from ...models.by_setting import distinct, means_by

# A group that has no value at all keeps this count, so that nothing is divided by zero.
_LEAST_COUNT = 1e-6
# A singular value of the design that is a smaller share of the largest possible one is rounding error.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Groups:
    """`g` groups, in an order that does not depend on that of the observations.

    Attributes:
        settings: `s x d`, all different.
        blocks: The `b` names.
        design: `g x (s + b)`, with a 1 at each group's setting and at its block.
        counts: The `g` numbers of samples.
        means: `g x p`.
        contrasts: `r x g`. `contrasts @ means` is free of the common level, and has the noise of one sample. With
            the overall mean, it holds all that the means say of settings and blocks.
        residuals: `n x p` rows whose sum of squares is that of the noise.
        dof: The residuals' `p` degrees of freedom.
    """

    settings: Tensor
    blocks: list[Hashable]
    design: Tensor
    counts: Tensor
    means: Tensor
    contrasts: Tensor
    residuals: Tensor
    dof: Tensor

    @classmethod
    def of(cls, observations: Sequence[Observation], fallback: Callable[[Tensor], Tensor]) -> "Groups":
        """Group observations.

        Args:
            observations: In any order.
            fallback: Predicts `g x p` means at `g x d` settings, for a variable that a whole group lacks.
        """
        settings, setting_of = distinct(torch.stack([seen.setting for seen in observations]))
        blocks = blocks_of(observations)
        block_of = torch.tensor([blocks.index(seen.block) for seen in observations])
        keys, group_of = (setting_of * len(blocks) + block_of).unique(return_inverse=True)
        group_settings = keys // len(blocks)
        group_blocks = keys % len(blocks)

        Y = torch.cat([seen.rows for seen in observations])
        sizes = torch.tensor([len(seen.rows) for seen in observations])
        weights = Y.new_tensor([seen.n_samples for seen in observations]).repeat_interleave(sizes)[:, None]
        if (gaps := Y.isnan()).any():
            weights = weights * ~gaps
        totals, means, residuals = means_by(group_of.repeat_interleave(sizes), len(keys), Y, weights)
        dof = ((weights > 0).sum(0) - (totals > 0).sum(0)).to(Y).expand(Y.shape[1])
        residuals = residuals.mul_(weights.sqrt()) if dof.any() else Y[:0]
        if not totals.all():
            means = means.where(totals > 0, fallback(settings[group_settings]))

        counts = totals.mean(-1).clamp_min(_LEAST_COUNT)
        design = torch.cat([one_hot(group_settings, len(settings)), one_hot(group_blocks)], -1).to(Y)
        root = counts.sqrt()[:, None]
        shares = counts / counts.sum()
        left, values, _ = torch.linalg.svd(root * (design - shares @ design), full_matrices=False)
        basis = left[:, values > _RANK_TOLERANCE * root.max()]
        if spare := len(keys) - 1 - basis.shape[1]:
            # What is left of a setting's means in several blocks is noise too.
            scaled = root * (means - shares @ means)
            residuals = torch.cat([residuals, scaled - basis @ (basis.mT @ scaled)])
            dof = dof + spare
        return cls(settings, blocks, design, counts, means, (root * basis).mT, residuals, dof)
