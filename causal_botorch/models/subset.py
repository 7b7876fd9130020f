"""Some outputs of a causal model, as a BoTorch `Model` of their own."""

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from torch import Tensor

from .. import validation
from ..definition.levers import Levers
from ..errors import InputError
from .contracts import BotorchModel, Unsupported


class OutputSubset(BotorchModel):
    """The whole graph still takes part in a prediction, since the other variables may be causes of these `m`."""

    def __init__(self, whole: Any, indices: list[int]) -> None:
        super().__init__()
        self.whole = whole
        self.indices = indices

    @property
    def num_outputs(self) -> int:
        return len(self.indices)

    @property
    def batch_shape(self) -> torch.Size:
        return self.whole.batch_shape

    @property
    def lever_table(self) -> Levers:
        return self.whole.lever_table

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return self.whole.train_inputs

    @property
    def train_targets(self) -> Tensor:
        targets = self.whole.train_targets
        by_output = targets if self.whole.num_outputs > 1 else targets[..., None, :]
        return by_output[..., self.indices, :].squeeze(-2)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior of these outputs at `batch x q x d` settings. The arguments are those of the whole model's."""
        indices = self.indices if output_indices is None else self._in_whole("output_indices", output_indices)
        return self.whole.posterior(X, indices, observation_noise, posterior_transform)

    def subset_output(self, idcs: list[int]) -> "OutputSubset":
        return OutputSubset(self.whole, self._in_whole("idcs", idcs))

    def _in_whole(self, what: str, indices: list[int]) -> list[int]:
        return [self.indices[i] for i in self._positions(what, indices)]

    def fantasize(self, X: Tensor, sampler: MCSampler, *args: Any, **kwargs: Any) -> "OutputSubset":
        """These outputs of the whole model's fantasy: an experiment measures the other variables too."""
        return OutputSubset(self.whole.fantasize(X, sampler, *args, **kwargs), self.indices)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> "OutputSubset":
        """Return the model after `batch x n x m` values of these outputs. The other variables count as missing.

        Raises:
            UnsupportedError: If the model could not use the values without those of their causes.
        """
        if Y.shape[-1:] != (self.num_outputs,):
            raise InputError(f"Y must have a column for each of {self.num_outputs} outputs, got {tuple(Y.shape)}.")
        is_batch = max(X.dim(), Y.dim()) > 2
        if needed := self.whole._needed_beside(set(self.indices), is_batch=is_batch):  # noqa: SLF001
            names = validation.listing([self.whole.variables[i] for i in sorted(needed)])
            raise Unsupported(
                f"These outputs cannot be conditioned on without the values of their causes {names}. Condition the "
                "whole model. To qJointEntropySearch, pass the whole model and a ScalarizedPosteriorTransform."
            )

        def widened(values: Tensor) -> Tensor:
            result = values.new_full((*values.shape[:-1], self.whole.num_outputs), torch.nan)
            return result.index_copy(-1, torch.tensor(self.indices, device=values.device), values)

        if kwargs.get("noise") is not None:
            kwargs["noise"] = widened(kwargs["noise"].expand_as(Y))
        return OutputSubset(self.whole.condition_on_observations(X, widened(Y), **kwargs), self.indices)
