"""A network of Gaussian processes as a BoTorch `Model`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import networkx as nx
import torch
from torch import Tensor

from ... import validation
from ...definition.levers import Levers, LeverSpec, system_of
from ...definition.observations import checked_rows, training_rows
from ...errors import InputError
from ..base import Beliefs, CausalModel
from ..by_setting import BySetting, distinct
from ..fingerprint import system_digest
from ..posterior import Outputs, float_dtype
from .belief import CurvedBelief
from .posterior import CurvedPosterior
from .scaling import DoseUnits

FORMAT_VERSION = 2
_ROWS = ("X", "Y", "n_samples")


class DAGGPModel(CausalModel):
    """A Gaussian process for each variable of a causal graph, given its parents and the doses that act on it.

    Each process is centered on a straight line: the levers' labels, and the parents' weights within settings. It
    learns from one row for each distinct setting, that of its sample means. There is no need to fit it or to scale
    the data: it finds its hyperparameters when first used, from the data alone, and again after
    `condition_on_observations`. A fantasy or a batch of models keeps them.

    It takes up to `MOST_VARIABLES` variables and levers, and `MOST_SETTINGS` distinct settings.

    Args:
        graph: A `networkx.DiGraph`, with edges from cause to effect. Its `p` variables are the nodes but the inputs.
        train_X: `n x d` settings, a column for each lever. `n` may be 0, or both tensors left out.
        train_Y: `n x p` samples, with columns in the graph's order. NaN is a missing value.
        levers: As in `Problem`. By default one lever per variable.
        bounds: The `2 x d` least and largest doses of interest. By default those of the data.
        noise_variance: Each variable's own, if known: one number, `p` numbers or a dict.
        log: The levers whose doses matter by their ratios.

    Example:
        >>> model = DAGGPModel(graph, train_X, train_Y, levers=["heat", "time"], bounds=bounds)
        >>> acqf = qLogNoisyExpectedImprovement(model, train_X, objective=NegativeDistance(target))
    """

    MOST_VARIABLES, MOST_SETTINGS = 120, 500

    def __init__(
        self,
        graph: nx.DiGraph,
        train_X: Tensor | None = None,
        train_Y: Tensor | None = None,
        levers: LeverSpec | None = None,
        bounds: Tensor | None = None,
        *,
        noise_variance: Any = None,
        log: Sequence[Any] = (),
    ) -> None:
        super().__init__()
        self._dag, self._levers = system_of(graph, levers)
        self._rows = self._checked(*training_rows(self._levers, train_X, train_Y))
        device = self._rows[0].device
        self._bounds = None if bounds is None else _checked_bounds(bounds, len(self._levers)).to(device)
        if not isinstance(log, list | tuple):
            raise InputError(f"log must be a list of levers, got {log!r}.")
        self._log, self._noise = sorted({self._levers.names.index(name, "log") for name in log}), None
        if noise_variance is not None:
            self._noise = self._dag.variables.positive_vector("noise_variance", noise_variance, default=None).to(device)
        # A fantasy is held: it has a belief of its own, and `_rows` are those of the model that it came from.
        self._belief: CurvedBelief | None = None
        self._is_held = False
        self.register_buffer("_like", torch.empty(0, dtype=float_dtype(train_X, train_Y), device=device), False)

    @classmethod
    def beyond_limits(cls, variables: int, levers: int, settings: int) -> str | None:
        """Which limit a problem of these sizes passes, in words, if any."""
        sizes = {"variables": variables, "levers": levers, "distinct settings": settings}
        for (what, size), most in zip(sizes.items(), [cls.MOST_VARIABLES] * 2 + [cls.MOST_SETTINGS], strict=True):
            if size > most:
                return f"Curved mechanisms take at most {most} {what}, and there are {size:,}."
        return None

    def _checked(self, X: Tensor, Y: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if X.dim() > 2:
            raise InputError("train_X and train_Y must have no batch dimensions: the model is fitted to one table.")
        if reason := self.beyond_limits(len(self._dag), len(self._levers), len(distinct(X)[0])):
            raise InputError(f"{reason} Use the linear model.")
        if not math.isfinite(Y.detach().square().nansum() + X.detach().square().sum()):
            raise InputError("The data are too large for float64 to hold their squares. Use larger units.")
        return X.detach().clone(), Y.detach().clone(), counts.clone()

    def _fitted(self) -> CurvedBelief:
        if self._belief is None:
            # The result is kept, so it must not depend on the mode of whoever asks first.
            with torch.inference_mode(False):
                data = BySetting.of(self._dag, self._levers, *self._rows)
                log = torch.isin(torch.arange(len(self._levers)), torch.tensor(self._log)).to(self._like.device)
                units = DoseUnits.of(self._bounds, log if self._log else None, data.settings)
                self._belief = CurvedBelief.fitted(self._dag, self._levers, data, units, self._noise)
        return self._belief

    @property
    def beliefs(self) -> Beliefs:
        return [(1.0, self._fitted())]

    @property
    def lever_table(self) -> Levers:
        return self._levers

    @property
    def batch_shape(self) -> torch.Size:
        return self._fitted().batch_shape if self._is_held else torch.Size()

    @property
    def noise_variance(self) -> Tensor:
        """The `p` variances of one sample about its mechanism."""
        return self._fitted().sample_variance.to(self._like, copy=True)

    @property
    def _is_empty(self) -> bool:
        return not (len(self._rows[0]) or self._is_held)

    def _posterior(self, X: Tensor, outputs: Outputs) -> CurvedPosterior:
        return CurvedPosterior(self._fitted(), X, outputs)

    def _updated(self, X: Tensor, Y: Tensor, counts: Tensor, *, fantasy: bool) -> Self:
        if fantasy or self._is_held or X.dim() > 2:
            validation.broadcast("the new data", Y.shape[:-2], "the model", self.batch_shape)
            return self._copy(_belief=self._fitted().extended(X, Y, counts), _is_held=True)
        return self._copy(
            _rows=self._checked(*map(torch.cat, zip(self._rows, (X, Y, counts), strict=True))), _belief=None
        )

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        if self._is_held:
            raise InputError("A fantasy or a batch of models cannot be saved. Save the model that it came from.")
        state = {"format_version": torch.tensor(FORMAT_VERSION), "fingerprint": self._fingerprint()}
        for name, values in zip(
            (*_ROWS, "bounds", "known_noise"), (*self._rows, self._bounds, self._noise), strict=True
        ):
            state[name] = self._rows[0].new_empty(0) if values is None else values.clone()
        destination.update({prefix + key: value for key, value in state.items()})

    def _fingerprint(self) -> Tensor:
        return system_digest(self._dag, self._levers, ["curved", self._log])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        def read(key: str) -> Tensor:
            if prefix + key not in state_dict:
                raise InputError(f"The state is not a whole DAGGPModel's: it lacks {key!r}.")
            return state_dict[prefix + key].to(self._like.device, torch.float64, copy=True)

        if (version := int(read("format_version"))) > FORMAT_VERSION:
            raise InputError(f"The state has format version {version}. Upgrade causal_botorch to load it.")
        if read("fingerprint").tolist() != self._fingerprint().tolist():
            raise InputError("The state is from another kind of model, or one with another graph or levers or log.")
        X, Y, counts = map(read, _ROWS)
        rows = self._checked(*checked_rows(self._levers, X, Y, counts, X.device))
        self._bounds, self._noise = (values if len(values) else None for values in map(read, ("bounds", "known_noise")))
        self._rows, self._belief, self._is_held = rows, None, False

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        like = fn(self._like)
        if like.device != self._like.device:
            saved, self._like = self.state_dict(), like
            self._load_from_state_dict(saved, "")
        self._like = like
        return self


def _checked_bounds(bounds: Any, d: int) -> Tensor:
    bounds = validation.tensor("bounds", bounds).detach().clone()
    if bounds.shape != (2, d):
        raise InputError(f"bounds must have shape 2 x {d}, a column for each lever, got {tuple(bounds.shape)}.")
    if (bounds[0] > bounds[1]).any():
        raise InputError("bounds must have the least doses in its first row, and the largest in its second.")
    return bounds
