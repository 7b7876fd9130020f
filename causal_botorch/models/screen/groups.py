"""Observations as the means of groups, each of one setting in one block, and the noise about those means."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...definition.observations import Observation, blocks_of
from ..by_setting import distinct, means_by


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
        residuals: Rows whose sum of squares is that of the noise, with `p` degrees of freedom `dof`.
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
        """`fallback` predicts `g x p` means at `g x d` settings, for a variable that a whole group lacks."""
        settings, setting = distinct(torch.stack([seen.setting for seen in observations]))
        blocks = blocks_of(observations)
        keys, group = (setting * len(blocks) + torch.tensor([blocks.index(s.block) for s in observations])).unique(
            return_inverse=True
        )
        sizes = torch.tensor([len(seen.rows) for seen in observations])
        Y, position = torch.cat([seen.rows for seen in observations]), group.repeat_interleave(sizes)
        weights = Y.new_tensor([seen.n_samples for seen in observations]).repeat_interleave(sizes)[:, None]
        if (gaps := Y.isnan()).any():
            weights = weights * ~gaps
        totals, means, residuals = means_by(position, len(keys), Y, weights)
        dof = ((weights > 0).sum(0) - (totals > 0).sum(0)).to(Y).expand(Y.shape[1])
        residuals = residuals.mul_(weights.sqrt()) if dof.any() else Y[:0]
        if not totals.all():
            means = means.where(totals > 0, fallback(settings[keys // len(blocks)]))
        counts, one_hot = totals.mean(-1).clamp_min(1e-6), torch.nn.functional.one_hot
        design = torch.cat([one_hot(keys // len(blocks), len(settings)), one_hot(keys % len(blocks))], -1).to(Y)
        root = counts.sqrt()[:, None]
        left, values, _ = torch.linalg.svd(root * (design - counts @ design / counts.sum()), full_matrices=False)
        basis = left[:, values > 1e-9 * root.max()]
        if spare := len(keys) - 1 - basis.shape[1]:
            # What is left of a setting's means in several blocks is noise too.
            scaled = root * (means - counts @ means / counts.sum())
            residuals, dof = torch.cat([residuals, scaled - basis @ (basis.mT @ scaled)]), dof + spare
        return cls(settings, blocks, design, counts, means, (root * basis).mT, residuals, dof)
