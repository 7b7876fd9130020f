"""Normal-inverse-gamma priors: the user's own, the paper's, and one that is free of units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ... import validation
from ...errors import InputError
from ...validation import Names
from .statistics import Moments, ratio
from .structure import Structure, pad, pick

_WEIGHT_PRECISION = 0.02
_NOISE_SHARE = 0.01
# The intercept's weight. It is the level at zero doses, which for an input may be far from any data.
_FLAT, _FLAT_WITH_SITES = 1e-4, 1e-10
_ALPHA = 2.0


def _at_least(least: float) -> Callable[[str, Any], float]:
    def check(what: str, value: Any) -> float:
        if (result := validation.number(what, value)) < least:
            raise InputError(f"{what} must be at least {least:g}, got {result:g}.")
        return result

    return check


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A conjugate prior in the variables' own units. The defaults are the paper's.

    For each variable, `noise ~ InverseGamma(alpha, beta)`, and each weight and the intercept is
    `Normal(mean, noise / precision)`. Each field is one number for all, or a dict: by `(parent, child)`
    for the weights and by variable for the rest. What a dict leaves out takes the default.

    Example:
        >>> prior = Prior(weight_mean={("raf", "mek"): 0.8}, weight_precision=5.0, beta=0.5)
    """

    weight_mean: float | Mapping[Any, float] = 0.0
    weight_precision: float | Mapping[Any, float] = 1.0
    intercept_mean: float | Mapping[Any, float] = 0.0
    intercept_precision: float | Mapping[Any, float] = 1.0
    alpha: float | Mapping[Any, float] = 2.0
    beta: float | Mapping[Any, float] = 0.0

    def __post_init__(self) -> None:
        limits: dict[str, Callable[[str, Any], float]] = {
            "weight_precision": validation.positive,
            "intercept_precision": validation.positive,
            # Below 2 the noise has no finite variance after one more sample, and CIV needs it.
            "alpha": _at_least(2.0),
            "beta": _at_least(0.0),
        }
        for name, value in vars(self).items():
            check, what = limits.get(name, validation.number), f"The prior's {name}"
            if hasattr(value, "items"):
                value = {key: check(f"{what} for {key!r}", entry) for key, entry in value.items()}
            else:
                value = check(what, value)
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class PriorValues:
    """A prior by position.

    The intercept's prior is a pseudo-sample of weight `anchor_weight`, with the parents at `anchor` and the
    response at `anchor_response`. Weights have shape `batch x edges`, and the rest `batch x p`.
    """

    weight_mean: Tensor
    weight_precision: Tensor
    anchor: Tensor
    anchor_response: Tensor
    anchor_weight: Tensor
    alpha: Tensor
    beta: Tensor

    def to(self, device: torch.device) -> "PriorValues":
        """The same prior on another device."""
        return PriorValues(*(values.to(device) for values in vars(self).values()))


def fixed_prior(prior: "str | Prior", structure: Structure) -> PriorValues | None:
    """Check `prior` against the graph. Returns None for "auto", which takes its scales from the data."""
    if isinstance(prior, str) and prior in ("auto", "paper"):
        if prior == "auto":
            return None
        prior = Prior()
    if not isinstance(prior, Prior):
        raise InputError(f'prior must be "auto", "paper" or a Prior, got {prior!r}.')
    variables = structure.dag.variables
    edges = Names("edge", ((variables[parent], variables[child]) for parent, child in structure.dag.edges))

    def read(names: Names, field: str) -> Tensor:
        return names.vector(f"The prior's {field}", getattr(prior, field), default=getattr(Prior, field))

    return PriorValues(
        read(edges, "weight_mean"),
        read(edges, "weight_precision"),
        torch.zeros(structure.p, dtype=torch.float64),
        *(read(variables, field) for field in ("intercept_mean", "intercept_precision", "alpha", "beta")),
    ).to(structure.device)


def column_scales(columns: Moments, *, centered: bool) -> Tensor:
    """Each column's variance if `centered`; failing that its mean square; failing that 1."""
    variance = ratio(columns.scatter[..., 0, 0], columns.weight)
    square = variance + columns.mean[..., 0].square()
    scale = square.where(square > 0, 1.0)
    # Rounding leaves a constant column a spread of a few parts in 1e16.
    return variance.where(variance > 1e-27 * square, scale) if centered else scale


def auto_prior(structure: Structure, columns: Moments) -> PriorValues:
    """A weak prior on standardized weights, with an all but flat intercept at the data's center."""
    p = structure.p
    scales = column_scales(columns, centered=structure.intercept)
    precision = _WEIGHT_PRECISION * scales.index_select(-1, structure.edge_parent)
    response_scale = scales[..., p : 2 * p]
    return PriorValues(
        weight_mean=torch.zeros_like(precision),
        weight_precision=precision,
        anchor=columns.mean[..., :p, 0],
        anchor_response=columns.mean[..., p : 2 * p, 0],
        anchor_weight=torch.full_like(response_scale, _FLAT_WITH_SITES if len(structure.levers.sites[0]) else _FLAT),
        alpha=torch.full_like(response_scale, _ALPHA),
        # The first rows are fitted exactly, which must not pass for an absence of noise.
        beta=(_NOISE_SHARE + columns.rows[..., p : 2 * p].clamp_min(1) ** -2) * response_scale,
    )


@dataclass(frozen=True)
class BundlePrior:
    """One bundle's share of a prior. `anchor` is `batch x b x (k + 1)`, or None with no intercept."""

    mean: Tensor
    precision: Tensor
    anchor: Tensor | None
    anchor_weight: Tensor
    alpha: Tensor
    beta: Tensor


def by_bundle(structure: Structure, prior: PriorValues) -> list[BundlePrior]:
    """Split a prior as the statistics are split."""
    mean, precision, result = pad(prior.weight_mean), pad(prior.weight_precision, 1.0), []
    own = prior.anchor_response, prior.anchor_weight, prior.alpha, prior.beta
    for bundle in structure.bundles:
        response, *rest = (structure.of_bundle(values, bundle) for values in own)
        anchor = None
        if structure.intercept:
            anchor = torch.cat([pick(pad(prior.anchor), bundle.parents), response.unsqueeze(-1)], -1)
        result.append(BundlePrior(pick(mean, bundle.edges), pick(precision, bundle.edges), anchor, *rest))
    return result
