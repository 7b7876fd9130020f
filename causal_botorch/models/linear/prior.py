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

# The unit-free prior says as much about a weight as this many samples would.
_WEIGHT_PRECISION = 0.02
# However many rows there are, its `beta` is at least this share of the variable's variance.
_NOISE_SHARE = 0.01
# It says as much about the intercept as this many samples would, which is all but nothing.
_INTERCEPT_WEIGHT = 1e-4
# This is the paper's `alpha`. Below it the noise has no finite variance after one more sample, and CIV needs one.
_LEAST_ALPHA = 2.0
# Rounding leaves a constant column a spread of a few parts in 1e16. Up to this share of its mean square, a variance
# counts as none.
_ROUNDING_VARIANCE = 1e-27


def _at_least(least: float) -> Callable[[str, Any], float]:
    """Make a check, in the manner of `validation.number`, that also refuses a number below `least`."""

    def check(what: str, value: Any) -> float:
        result = validation.number(what, value)
        if result < least:
            raise InputError(f"{what} must be at least {least:g}, got {result:g}.")
        return result

    return check


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A conjugate prior of the linear model, in the variables' own units. The defaults are the paper's.

    For each variable, `noise ~ InverseGamma(alpha, beta)`, and each weight and the intercept is
    `Normal(mean, noise / precision)`. Each argument is one number for all, or a dict. What a dict leaves out takes
    the default.

    Args:
        weight_mean, weight_precision: The prior of the edges' weights. A dict is by `(parent, child)`.
        intercept_mean, intercept_precision: The prior of the intercepts. A dict is by variable.
        alpha, beta: The prior of the noise variances. A dict is by variable.

    Raises:
        InputError: If a precision is not positive, `alpha` is under 2, or `beta` is negative.

    Example:
        >>> prior = cb.Prior(weight_mean={("raf", "mek"): 0.8}, weight_precision=5.0, beta=0.5)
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
            "alpha": _at_least(_LEAST_ALPHA),
            "beta": _at_least(0.0),
        }
        for name, value in vars(self).items():
            check = limits.get(name, validation.number)
            what = f"The prior's {name}"
            if hasattr(value, "items"):
                value = {key: check(f"{what} for {key!r}", entry) for key, entry in value.items()}
            else:
                value = check(what, value)
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class PriorValues:
    """A prior as tensors, in the graph's order of edges and variables.

    The intercept's prior is one pseudo-sample, the anchor. The order of the fields enters `state.fingerprint`.

    Attributes:
        weight_mean: The `batch x edges` means of the weights.
        weight_precision: Their `batch x edges` precisions, per unit of noise variance.
        anchor: Each variable's value as a parent in the pseudo-sample, `batch x p`.
        anchor_response: Each variable's value as a response in it, `batch x p`.
        anchor_weight: How many samples it counts as in each regression, `batch x p`.
        alpha, beta: The `batch x p` parameters of the noise variances' inverse-gamma priors.
    """

    weight_mean: Tensor
    weight_precision: Tensor
    anchor: Tensor
    anchor_response: Tensor
    anchor_weight: Tensor
    alpha: Tensor
    beta: Tensor

    def to(self, device: torch.device) -> "PriorValues":
        """Return the same prior on another device."""
        return PriorValues(*(values.to(device) for values in vars(self).values()))


def fixed_prior(prior: "str | Prior", structure: Structure) -> PriorValues | None:
    """Check a user's prior against the graph, and lay it out as tensors.

    Args:
        prior: "auto", "paper" or a `Prior`.
        structure: The graph.

    Returns:
        The prior, or None for "auto", which takes its scales from the data.
    """
    if isinstance(prior, str):
        if prior == "auto":
            return None
        if prior == "paper":
            prior = Prior()
    if not isinstance(prior, Prior):
        raise InputError(f'prior must be "auto", "paper" or a Prior, got {prior!r}.')
    variables = structure.dag.variables
    edges = Names("edge", ((variables[parent], variables[child]) for parent, child in structure.dag.edges))

    def read(names: Names, field: str) -> Tensor:
        return names.vector(f"The prior's {field}", getattr(prior, field), default=getattr(Prior, field))

    return PriorValues(
        weight_mean=read(edges, "weight_mean"),
        weight_precision=read(edges, "weight_precision"),
        anchor=torch.zeros(structure.p, dtype=torch.float64),
        anchor_response=read(variables, "intercept_mean"),
        anchor_weight=read(variables, "intercept_precision"),
        alpha=read(variables, "alpha"),
        beta=read(variables, "beta"),
    ).to(structure.device)


def has_spread(columns: Moments) -> Tensor:
    """Say which of `batch x c` single columns vary by more than rounding."""
    return columns.scatter[..., 0, 0] > _ROUNDING_VARIANCE * columns.weight * columns.mean[..., 0].square()


def column_scales(columns: Moments, *, centered: bool) -> Tensor:
    """Find a positive squared scale for each column of the data.

    Args:
        columns: The moments of `c` single columns, as in `Statistics.columns`.
        centered: Whether to take a column's variance, where it has one.

    Returns:
        `batch x c` values: the variance if `centered`; failing that the mean square; failing that 1.
    """
    variance = ratio(columns.scatter[..., 0, 0], columns.weight)
    mean_square = variance + columns.mean[..., 0].square()
    uncentered = mean_square.where(mean_square > 0, 1.0)
    if not centered:
        return uncentered
    return variance.where(has_spread(columns), uncentered)


def auto_prior(structure: Structure, columns: Moments) -> PriorValues:
    """Make the unit-free prior: weak on standardized weights, with an all but flat intercept at the data's center.

    Args:
        structure: The graph and the levers.
        columns: The moments of the `p` variables, their `p` responses and the doses, as in `Statistics.columns`.
    """
    p = structure.p
    responses = slice(p, 2 * p)
    scales = column_scales(columns, centered=structure.intercept)
    precision = _WEIGHT_PRECISION * scales.index_select(-1, structure.edge_parent)
    response_scale = scales[..., responses]
    # The first rows are fitted exactly, which must not pass for an absence of noise.
    noise_share = _NOISE_SHARE + columns.rows[..., responses].clamp_min(1) ** -2
    return PriorValues(
        weight_mean=torch.zeros_like(precision),
        weight_precision=precision,
        anchor=columns.mean[..., :p, 0],
        anchor_response=columns.mean[..., responses, 0],
        anchor_weight=torch.full_like(response_scale, _INTERCEPT_WEIGHT),
        alpha=torch.full_like(response_scale, _LEAST_ALPHA),
        beta=noise_share * response_scale,
    )


@dataclass(frozen=True)
class BundlePrior:
    """The part of a `PriorValues` that concerns one bundle's `b` variables.

    Attributes:
        mean, precision: The `batch x b x k` means and precisions of the weights. Padding has 0 and 1.
        anchor: The `batch x b x (k + 1)` parents and response of the intercept's pseudo-sample, or None if there is
            no intercept.
        anchor_weight: The `batch x b` numbers of samples that it counts as.
        alpha, beta: The `batch x b` parameters of the noise variances' inverse-gamma priors.
    """

    mean: Tensor
    precision: Tensor
    anchor: Tensor | None
    anchor_weight: Tensor
    alpha: Tensor
    beta: Tensor


def by_bundle(structure: Structure, prior: PriorValues) -> list[BundlePrior]:
    """Split a prior into one part for each bundle, as the statistics are split."""
    mean = pad(prior.weight_mean)
    # Padding has no data, so it needs a precision to keep the matrix invertible.
    precision = pad(prior.weight_precision, 1.0)
    result = []
    for bundle in structure.bundles:
        anchor = None
        if structure.intercept:
            response = structure.of_bundle(prior.anchor_response, bundle)
            anchor = torch.cat([pick(pad(prior.anchor), bundle.parents), response.unsqueeze(-1)], -1)
        bundle_prior = BundlePrior(
            mean=pick(mean, bundle.edges),
            precision=pick(precision, bundle.edges),
            anchor=anchor,
            anchor_weight=structure.of_bundle(prior.anchor_weight, bundle),
            alpha=structure.of_bundle(prior.alpha, bundle),
            beta=structure.of_bundle(prior.beta, bundle),
        )
        result.append(bundle_prior)
    return result
