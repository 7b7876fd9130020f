"""Posterior draws of a whole system, as the sample paths that BoTorch's `draw_matheron_paths` returns."""

from collections.abc import Sequence

import torch
from botorch.sampling.pathwise import SamplePath
from torch import Tensor

from ..definition.levers import Levers
from ..seeding import normals


class SystemPaths(SamplePath):
    """Functions from settings to the means of `m` variables.

    Args:
        beliefs: Each graph's weight and posterior.
        shape: The batch shape of the functions, which ends in that of the model.
        indices: The positions of the `m` variables.
    """

    def __init__(self, beliefs: Sequence, shape: torch.Size, indices: list[int]) -> None:
        super().__init__()
        like = beliefs[0][1].noise_variance
        self._levers: Levers = beliefs[0][1].levers
        self._indices = indices
        self._systems = [belief.draw(normals(*shape, belief.draw_size).to(like))[0] for _, belief in beliefs]
        cumulative = like.new_tensor([weight for weight, _ in beliefs]).cumsum(0)[:-1]
        self._graphs = torch.searchsorted(cumulative, torch.special.ndtr(normals(*shape, 1, 1)).to(like))

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """A causal model is no ensemble, so this changes nothing."""

    def forward(self, X: Tensor) -> Tensor:
        """Map `... x q x d` settings to `... x q` values.

        With several outputs the result is `... x m x q`, as BoTorch has it. The last batch dimension of the settings,
        if they have one, then stands for the outputs.
        """
        settings = self._levers.check("X", X)
        if len(self._indices) == 1:
            return self._outputs(settings)[..., 0].to(X.dtype)
        if settings.dim() == 2 or settings.shape[-3] == 1:
            return self._outputs(settings if settings.dim() == 2 else settings[..., 0, :, :]).mT.to(X.dtype)
        each = [self._outputs(own)[..., output] for output, own in enumerate(settings.unbind(-3))]
        return torch.stack(each, -2).to(X.dtype)

    def _outputs(self, X: Tensor) -> Tensor:
        means = self._systems[0](X)
        for graph, system in enumerate(self._systems[1:], start=1):
            means = system(X).where(self._graphs == graph, means)
        return means[..., self._indices]
