"""One graph's linear model as a plain value: what a BoTorch model holds, copies and stores."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ... import validation
from ...errors import InputError
from ..saving import SavedState
from . import state
from .belief import ConjugateBelief
from .prior import PriorValues
from .statistics import Statistics
from .structure import Structure


@dataclass(frozen=True, eq=False)
class Fit:
    """The arguments of a `ConjugateBelief`, which is worked out when first needed.

    Attributes:
        structure: The graph and the levers.
        prior: A fixed prior, or None for the unit-free one.
        known_noise: `p` noise variances, or None to learn them.
        data: The statistics of all rows.
        scales: In a fantasy, the statistics of the real rows, from which priors take their scales. Otherwise None.
    """

    structure: Structure
    prior: PriorValues | None
    known_noise: Tensor | None
    data: Statistics
    scales: Statistics | None = None

    def __post_init__(self) -> None:
        all_moments = [*self.data.bundles, self.data.columns]
        if not all(math.isfinite(moments.scatter.detach().sum()) for moments in all_moments):
            raise InputError("The data are too large for float64 to hold their squares. Use larger units.")

    @cached_property
    def belief(self) -> ConjugateBelief:
        """The posterior over the system's parameters."""
        # The result is kept, so it must not depend on the mode of whoever asks first.
        with torch.inference_mode(False), torch.enable_grad():
            return ConjugateBelief(self.structure, self.data, self.scales or self.data, self.prior, self.known_noise)

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape of the statistics."""
        return self.data.columns.rows.shape[:-1]

    def updated(self, X: Tensor, Y: Tensor, counts: Tensor, *, fantasy: bool = False) -> "Fit":
        """Return a fit that has seen further rows, which must already be checked.

        Args:
            X: `batch x n x d` settings.
            Y: `batch x n x p` rows.
            counts: The `n` numbers of samples that the rows are means of.
            fantasy: Whether to hold the prior as it is, so that the rows do not change its scales.
        """
        validation.broadcast("the new data", Y.shape[:-2], "the model", self.batch_shape)
        scales = self.scales
        if fantasy and scales is None:
            scales = self.data
        return replace(self, data=self.data + Statistics.of(self.structure, X, Y, counts), scales=scales)

    def __getstate__(self) -> dict[str, Any]:
        # The cached belief follows from the rest, so a copy or a pickle leaves it out.
        return {name: value for name, value in vars(self).items() if name != "belief"}

    def saved(self) -> dict[str, Tensor]:
        """Return the entries of a `state_dict`. Learned noise is stored as an empty `known_noise`."""
        noise = self.data.columns.rows.new_empty(0) if self.known_noise is None else self.known_noise.clone()
        result = {
            "format_version": torch.tensor(state.FORMAT_VERSION),
            "fingerprint": state.fingerprint(self.structure, self.prior),
            "known_noise": noise,
        }
        for name, statistics in (("data", self.data), ("scales", self.scales)):
            if statistics is not None:
                result |= {f"{name}_{key}": value for key, value in state.flatten(self.structure, statistics).items()}
        return result

    def loaded(self, state_dict: dict[str, Tensor], prefix: str = "") -> "Fit":
        """Return a fit with this one's structure and prior, and the data and known noise of a saved one.

        Args:
            state_dict: The entries that `saved` gave, perhaps among others.
            prefix: What precedes their keys.

        Raises:
            InputError: If the state is incomplete, of a newer format, or from a model with other arguments.
        """
        saved = SavedState(state_dict, prefix, "DAGBLRModel", state.FORMAT_VERSION)
        others = "a model with another graph, levers, prior, intercept or learn_effects"
        saved.require(state.fingerprint(self.structure, self.prior), others)
        noise = saved["known_noise"].to(self.structure.device, torch.float64, copy=True)
        data = state.unflatten(self.structure, saved, "data")
        scales = state.unflatten(self.structure, saved, "scales") if "scales_joint" in saved else None
        return replace(self, known_noise=noise if len(noise) else None, data=data, scales=scales)

    def to(self, device: torch.device) -> "Fit":
        """Return the same fit on another device."""
        if device == self.structure.device:
            return self
        prior = None if self.prior is None else self.prior.to(device)
        moved = replace(self, structure=self.structure.to(device), prior=prior)
        return moved.loaded(self.saved())
