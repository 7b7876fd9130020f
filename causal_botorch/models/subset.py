"""Some outputs of a causal model, as a BoTorch `Model` of their own."""

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor


class OutputSubset(Model):
    """The whole graph still takes part in a prediction, since the other variables may be causes of these `m`."""

    def __init__(self, whole: Model, indices: list[int]) -> None:
        super().__init__()
        self.whole = whole
        self.indices = indices

    @property
    def num_outputs(self) -> int:
        return len(self.indices)

    @property
    def batch_shape(self) -> torch.Size:
        return self.whole.batch_shape

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior of these outputs at `batch x q x d` settings. The arguments are those of the whole model's."""
        indices = self.indices if output_indices is None else [self.indices[i] for i in output_indices]
        return self.whole.posterior(X, indices, observation_noise, posterior_transform)

    def subset_output(self, idcs: list[int]) -> "OutputSubset":
        return OutputSubset(self.whole, [self.indices[i] for i in idcs])

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> "OutputSubset":
        """Return the model after `batch x n x m` values of these outputs. The other variables count as missing."""

        def widened(values: Tensor) -> Tensor:
            result = values.new_full((*values.shape[:-1], self.whole.num_outputs), torch.nan)
            return result.index_copy(-1, torch.tensor(self.indices, device=values.device), values)

        if kwargs.get("noise") is not None:
            kwargs["noise"] = widened(kwargs["noise"].expand_as(Y))
        return OutputSubset(self.whole.condition_on_observations(X, widened(Y), **kwargs), self.indices)
