"""The scales on which a variable may be a Gaussian process: its own, its log, its logit, or one with short tails."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .batched import Batched

# The median absolute deviation of a normal distribution is its standard deviation over this.
MAD_TO_STD = 1.4826
# A scale whose slope changes by less than this factor across the data is as good as the variable's own.
_LEAST_BEND = 2.0
# Values pile up against a bound if this share of them, and this many, are within this share of their range from it.
_PILE_SHARE = 0.2
_PILE_COUNT = 3
_PILE_WIDTH = 0.05
# The tops of a share and of a percentage. The logit is tried once a value is past `_NEAR_TOP` of its top.
_TOPS = (1.0, 100.0)
_NEAR_TOP = 0.8
# On a log scale that was asked for, predictions may reach this multiple of the largest value.
_LOG_REACH = 100.0
# A variable is an amount if this share of its samples takes its log. The others may pass zero by this share of its
# median, so that a limit at zero can still be broken.
_SHARE_OF_AMOUNTS = 0.25
_PAST_ZERO = 0.01
# No latent value beyond this is exponentiated.
_LARGEST_EXPONENT = 300.0


class _Kind(NamedTuple):
    """An increasing function of `(value - location) / width`. `inside` is a number at which it is defined."""

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    inside: float = 0.5


def _bounded(t: Tensor) -> Tensor:
    return t.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)


_KINDS = {
    "plain": _Kind(lambda x: x, lambda t: t, torch.ones_like),
    "log": _Kind(torch.log, lambda t: _bounded(t).exp(), torch.reciprocal),
    "negative log": _Kind(lambda x: -(-x).log(), lambda t: -_bounded(-t).exp(), lambda x: -1 / x, -0.5),
    "logit": _Kind(torch.logit, torch.sigmoid, lambda x: 1 / (x * (1 - x))),
    "asinh": _Kind(torch.asinh, lambda t: _bounded(t).sinh(), lambda x: (1 + x.square()).rsqrt()),
}


@dataclass(frozen=True)
class Warp:
    """One scale for one variable.

    Attributes:
        kind: A key of the table above.
        location, width: The function is applied to `(value - location) / width`.
        domain: A value outside this interval is moved to its end before it is warped.
        reach: Predictions are kept within this interval.
    """

    kind: str
    location: float = 0.0
    width: float = 1.0
    domain: tuple[float, float] = (-torch.inf, torch.inf)
    reach: tuple[float, float] = (-torch.inf, torch.inf)


@dataclass(frozen=True, eq=False)
class Warps(Batched):
    """`c` warps at once, for `... x c x q` tensors.

    Attributes:
        kinds: Their `c` positions in the table above.
        numbers: `c x 6`, each one's location, width, domain and reach.
    """

    kinds: Tensor
    numbers: Tensor

    @classmethod
    def of(cls, warps: Sequence[Warp], like: Tensor) -> "Warps":
        kinds = like.new_tensor([list(_KINDS).index(warp.kind) for warp in warps]).long()
        return cls(kinds, like.new_tensor([[warp.location, warp.width, *warp.domain, *warp.reach] for warp in warps]))

    @property
    def names(self) -> list[str]:
        """The `c` kinds in words."""
        return [list(_KINDS)[kind] for kind in self.kinds.tolist()]

    def keeping_sign_of_amounts(self, values: Tensor) -> "Warps":
        """If many of these warps are logs, the `n` values are amounts, and the other warps keep near their sign too.

        Otherwise those few would promise a negative loss, and draw every experiment to where they are least sure.
        """
        logs = sum(name in ("log", "negative log") for name in self.names)
        if logs < _SHARE_OF_AMOUNTS * len(self.kinds):
            return self
        numbers = self.numbers.clone()
        bound = -_PAST_ZERO * values.median()
        if bound < 0:
            numbers[:, -2].clamp_(min=bound)
        else:
            numbers[:, -1].clamp_(max=bound)
        return replace(self, numbers=numbers)

    @cached_property
    def _present(self) -> list[tuple[_Kind, Tensor]]:
        """Each kind that some warp has, with `c x 1` marks of those."""
        kinds = list(_KINDS.values())
        with torch.inference_mode(False):
            return [(kinds[kind], self.kinds[..., None] == kind) for kind in self.kinds.unique().tolist()]

    def _by_kind(self, function: str, x: Tensor) -> Tensor:
        if len(self._present) == 1:
            return getattr(self._present[0][0], function)(x)
        result = x
        for kind, is_own in self._present:
            result = getattr(kind, function)(x.where(is_own, kind.inside)).where(is_own, result)
        return result

    def _argument(self, values: Tensor) -> Tensor:
        location, width, lower, upper, _, _ = self.numbers[..., None].unbind(-2)
        return (values.clamp(lower, upper) - location) / width

    def forward(self, values: Tensor) -> Tensor:
        return self._by_kind("forward", self._argument(values))

    def slope(self, values: Tensor) -> Tensor:
        """The derivatives of `forward`."""
        return self._by_kind("slope", self._argument(values)) / self.numbers[..., 1:2]

    def inverse(self, warped: Tensor) -> Tensor:
        location, width, _, _, lower, upper = self.numbers[..., None].unbind(-2)
        return location.addcmul(width, self._by_kind("inverse", warped)).clamp(lower, upper)


def declared_warp(transform: str | None, values: Tensor) -> Warp:
    """The warp that the user asked for. A value at or past a bound is taken as half of the nearest one inside."""
    if transform is None:
        return Warp("plain")
    if transform == "log":
        inside = values[values > 0]
        if not len(inside):
            inside = values.new_ones(1)
        return Warp("log", domain=(float(inside.min()) / 2, torch.inf), reach=(0.0, _LOG_REACH * float(inside.max())))
    inside = torch.cat([values[(values > 0) & (values < 1)], values.new_tensor([0.01, 0.99])])
    return Warp("logit", domain=(float(inside.min()) / 2, (1 + float(inside.max())) / 2))


def plausible_warps(values: Tensor) -> list[Warp]:
    """The scales that are worth weighing for `n` values. The variable's own comes first."""
    lower, upper = _natural_bounds(values)
    plain = Warp("plain", reach=(lower, upper))
    if len(values) <= _PILE_COUNT:
        return [plain]
    least = float(values.min())
    largest = float(values.max())
    warps = []
    if least > 0:
        warps.append(Warp("log", domain=(least / 10, torch.inf)))
    if largest < 0:
        warps.append(Warp("negative log", domain=(-torch.inf, largest / 10)))
    for top in _TOPS:
        if least > 0 and _NEAR_TOP * top < largest < top:
            warps.append(Warp("logit", width=top, domain=(least / 10, top - (top - largest) / 10)))
    median = values.median()
    deviation = float((values - median).abs().median())
    if deviation > 0:
        warps.append(Warp("asinh", float(median), MAD_TO_STD * deviation))

    # The inverse of a warp has long tails, which would otherwise rule the mean of the draws.
    span = largest - least
    reach = max(lower, least - span), min(upper, largest + span)
    return [plain, *(replace(warp, reach=reach) for warp in warps if _bends(warp, values))]


def _bends(warp: Warp, values: Tensor) -> bool:
    flattest, steepest = _KINDS[warp.kind].slope((values - warp.location) / warp.width).aminmax()
    return bool(steepest > _LEAST_BEND * flattest)


def _natural_bounds(values: Tensor) -> tuple[float, float]:
    """The bounds of an amount, a share or a percentage, where the values pile up against one and never pass it."""
    if len(values) < 2 * _PILE_COUNT or values.min() < 0 or values.min() == values.max():
        return -torch.inf, torch.inf
    width = _PILE_WIDTH * (values.max() - values.min())

    def piles_up_at(bound: float) -> bool:
        return int(((values - bound).abs() <= width).sum()) >= max(_PILE_COUNT, _PILE_SHARE * len(values))

    for top in _TOPS:
        if values.max() <= top and piles_up_at(top):
            return 0.0, top
    return (0.0, torch.inf) if piles_up_at(0.0) else (-torch.inf, torch.inf)
