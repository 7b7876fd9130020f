"""One graph's linear model as a plain value: what a BoTorch model holds, copies and stores."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ... import validation
from ...errors import InputError
from . import state
from .belief import ConjugateBelief
from .prior import PriorValues
from .statistics import Statistics
from .structure import Structure


@dataclass(frozen=True, eq=False)
class Fit:
    """The arguments of a `ConjugateBelief`, which is worked out when first needed."""

    structure: Structure
    prior: PriorValues | None
    known_noise: Tensor | None
    data: Statistics
    scales: Statistics | None = None

    def __post_init__(self) -> None:
        if not all(math.isfinite(m.scatter.detach().sum()) for m in [*self.data.bundles, self.data.columns]):
            raise InputError("The data are too large for float64 to hold their squares. Use larger units.")

    @cached_property
    def belief(self) -> ConjugateBelief:
        # The result is kept, so it must not depend on the mode of whoever asks first.
        with torch.inference_mode(False), torch.enable_grad():
            return ConjugateBelief(self.structure, self.data, self.scales or self.data, self.prior, self.known_noise)

    @property
    def batch_shape(self) -> torch.Size:
        return self.data.columns.rows.shape[:-1]

    def updated(self, X: Tensor, Y: Tensor, counts: Tensor, *, fantasy: bool = False) -> "Fit":
        """After checked rows. A `fantasy` holds the prior as it is."""
        validation.broadcast("the new data", Y.shape[:-2], "the model", self.batch_shape)
        scales = (self.scales or self.data) if fantasy else self.scales
        return replace(self, data=self.data + Statistics.of(self.structure, X, Y, counts), scales=scales)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "belief"}

    def saved(self) -> dict[str, Tensor]:
        """The entries of a `state_dict`."""
        noise = self.known_noise
        result = {
            "format_version": torch.tensor(state.FORMAT_VERSION),
            "fingerprint": state.fingerprint(self.structure, self.prior),
            "known_noise": self.data.columns.rows.new_empty(0) if noise is None else noise.clone(),
        }
        for name, statistics in (("data", self.data), ("scales", self.scales)):
            if statistics is not None:
                result |= {f"{name}_{key}": value for key, value in state.flatten(self.structure, statistics).items()}
        return result

    def loaded(self, state_dict: dict[str, Tensor], prefix: str = "") -> "Fit":
        """With the data and the known noise of what was `saved`."""
        saved = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}

        def read(name: str) -> Statistics:
            return state.unflatten(self.structure, {k.removeprefix(f"{name}_"): v for k, v in saved.items()})

        try:
            if (version := int(saved["format_version"])) > state.FORMAT_VERSION:
                raise InputError(f"The state has format version {version}. Upgrade causal_botorch to load it.")
            if not torch.equal(saved["fingerprint"].cpu(), state.fingerprint(self.structure, self.prior).cpu()):
                raise InputError(
                    "The state is from a model with another graph, levers, prior, intercept or learn_effects."
                )
            noise = saved["known_noise"].to(self.structure.device, torch.float64, copy=True)
            data, scales = read("data"), read("scales") if "scales_joint" in saved else None
        except KeyError as error:
            raise InputError(f"The state is not a whole DAGBLRModel's: it lacks {error}.") from None
        return replace(self, known_noise=noise if len(noise) else None, data=data, scales=scales)

    def to(self, device: torch.device) -> "Fit":
        """The same on another device."""
        if device == self.structure.device:
            return self
        moved = replace(self, structure=self.structure.to(device), prior=self.prior and self.prior.to(device))
        return moved.loaded(self.saved())
