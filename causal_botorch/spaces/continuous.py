"""Spaces in which doses vary continuously."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, cast

import numpy as np
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from .. import validation
from ..definition.choices import checked_options
from ..definition.conditions import checked_when
from ..definition.levers import Levers, switch_name
from ..errors import InputError
from .base import Space, by_position, domain_of
from .constraints import parse_constraint
from .grid import Grid
from .region import Region
from .search import Guided, Search

_LARGEST = 1e50
MOST_STEPS = 1_000_000


class Continuous(Space):
    """A space that BoTorch's `optimize_acqf` searches."""

    def optimize_kwargs(
        self, acqf: AcquisitionFunction, *, starts: Tensor | None = None, d: int | None = None
    ) -> dict[str, Any]:
        """The arguments, besides `q`, with which the stock `optimize_acqf` stays in this space.

        `fixed_features`, linear constraints and `sequential` may be passed beside them.

        Args:
            acqf: Any BoTorch acquisition function.
            starts: `k x d` settings that are worth starting from, such as the last one.
            d: The number of levers, where the model does not tell.

        Returns:
            Keywords for `optimize_acqf`: the bounds, feasible starts and a local optimizer.

        Raises:
            InputError: If the number of levers cannot be told, or the space does not fit them.
        """
        levers, like = self._levers_of(acqf, d)
        if starts is not None:
            starts = levers.check("starts", starts).reshape(-1, len(levers))
        search = Search(domain_of(self, levers), like, starts)
        # A box's corners and the choice of active levers make many more local optima than a ball has.
        easy = isinstance(acqf, Guided) and search.region.is_ball and search.region.max_active is None
        return {
            "bounds": search.bounds,
            "num_restarts": 2 if easy else 8,
            "raw_samples": 12 if easy else 32,
            "ic_generator": search.initial_conditions,
            "gen_candidates": search.candidates,
        }

    def optimize(self, acqf: AcquisitionFunction, q: int = 1, **options: Any) -> tuple[Tensor, Tensor]:
        """Find the settings of this space that maximize an acquisition function.

        Args:
            acqf: Any BoTorch acquisition function.
            q: How many settings to choose jointly.
            **options: Those of `optimize_kwargs` and of BoTorch's `optimize_acqf`.

        Returns:
            The `q x d` settings, and the value there.

        Raises:
            InputError: As `optimize_kwargs` does.
        """
        own = self.optimize_kwargs(acqf, starts=options.pop("starts", None), d=options.pop("d", None))
        return cast(tuple[Tensor, Tensor], optimize_acqf(acqf, q=validation.whole("q", q), **own | options))


def _checked(region: Region, levers: Levers) -> Region:
    clamping, clamped, _ = (column.tolist() for column in levers.clamps)
    if on_or_off := [levers.names[j] for j in clamping if j not in levers.switches.values()]:
        raise InputError(f"Lever {on_or_off[0]!r} clamps a variable, so it is on or off: the space must be a Pool.")
    if twice := [levers.variables[i] for i in clamped if clamped.count(i) > 1]:
        raise InputError(f"Two levers hold {twice[0]!r}, and a Box would apply both. Give it one lever, or use a Pool.")
    if not 1 / _LARGEST <= region.unit.min() <= region.unit.max() <= _LARGEST:
        raise InputError(
            f"A radius or the size of a bound must be between {1 / _LARGEST:g} and {_LARGEST:g}, so that float64 "
            "holds its powers. Give the doses in another unit."
        )
    return region.checked()


def _require_no_hold(levers: Levers, columns: Iterable[int]) -> None:
    """Refuse a constraint on these columns if one is the dose of a hold, for which 0 is a dose like any other."""
    if valued := [levers.names[j] for j in columns if j in levers.switches]:
        raise InputError(
            f"A constraint names {valued[0]!r}, which has no dose when it is left alone. It can name the lever's "
            f"switch, {switch_name(valued[0])!r}, which is 1 or 0."
        )


def _max_active(value: Any) -> int | None:
    return None if value is None else validation.whole("max_active", value)


@dataclass(frozen=True)
class Ball(Continuous):
    """The settings whose doses have a Euclidean norm of at most `radius`.

    Args:
        radius: The largest norm, in the doses' units.
        max_active: The most levers that one setting may use.

    Raises:
        InputError: If the radius is not positive, or `max_active` is not a positive whole number.

    Example:
        >>> space = cb.Ball(2.0, max_active=3)
    """

    radius: float = 1.0
    max_active: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", validation.positive("radius", self.radius))
        object.__setattr__(self, "max_active", _max_active(self.max_active))


@by_position.register
def _ball(ball: Ball, levers: Levers) -> Region:
    if levers.choices or levers.contexts:
        raise InputError("A problem with choices or contexts needs a Box or a Pool as its space.")
    if levers.switches:
        raise InputError("A lever that holds a variable at its dose needs bounds: the space must be a Box or a Pool.")
    reach = np.full(len(levers), ball.radius)
    return _checked(Region.of(-reach, reach, ball.radius, ball.max_active), levers)


def _bound(what: str, value: Any) -> float | tuple[float, ...] | dict[Any, float]:
    if hasattr(value, "items"):
        return {name: validation.number(f"{what} for {name!r}", entry) for name, entry in value.items()}
    values = validation.tensor(what, value)
    if values.dim() > 1:
        raise InputError(f"{what} must be a number or one for each lever, got shape {tuple(values.shape)}.")
    return tuple(values.tolist()) if values.dim() else values.item()


@dataclass(frozen=True)
class Box(Continuous):
    """The settings in which each lever's value is between its bounds.

    Args:
        lower, upper: One number for all levers, one for each in order, or a dict by lever.
        max_active: The most levers that one setting may use. One that holds a variable counts also at 0.
        step: `{lever: step}`, for values that go up from their lower bound in steps, such as whole numbers.
        log: The levers whose values matter by their ratios. Their bounds must be positive.
        choices: `{lever: [options]}`, for inputs that take one of several options, such as a solvent. Those need no
            bounds, and neither do contexts.
        constraints: Constraints between the levers, in a `Formula`'s arithmetic with `<=` or `>=`. A linear one may
            also have `==`. A name with spaces or signs goes in backticks.
        when: `{lever: {other lever: [values]}}`, for inputs that apply only where each other lever applies and has one
            of those values. The other lever is a choice, or has a step. Elsewhere the input is absent from a setting.

    Raises:
        InputError: If a lower bound is above its upper one, an equality is not linear, or `max_active` is combined
            with choices or conditions. The levers' names are checked when the `Problem` is made.

    Example:
        >>> doses = cb.Box(0.0, {"trametinib": 2.0, "pma": 0.5}, max_active=1)
        >>> mixture = cb.Box(0, 1, choices={"solvent": ["THF", "MeCN"]}, constraints=["a + b + c == 1"])
        >>> tuning = cb.Box(0, 1, choices={"solver": ["sgd", "adam"]}, when={"momentum": {"solver": ["sgd"]}})
    """

    lower: Any
    upper: Any
    max_active: int | None = None
    step: Any = None
    log: Any = ()
    choices: Any = None
    constraints: Any = ()
    when: Any = None

    def __post_init__(self) -> None:
        if self.choices is not None and not hasattr(self.choices, "items"):
            raise InputError(f"choices must be a {{lever: [options]}} dict, got {self.choices!r}.")
        if not isinstance(self.constraints or (), list | tuple):
            raise InputError(f'constraints must be a list of texts, such as ["a + b <= 1"], got {self.constraints!r}.')
        choices = {name: checked_options(name, values) for name, values in (self.choices or {}).items()}
        object.__setattr__(self, "choices", choices or None)
        object.__setattr__(self, "constraints", tuple(parse_constraint(text).text for text in self.constraints or ()))
        if choices and self.max_active is not None:
            raise InputError("max_active cannot be combined with choices, of which one is always taken.")
        object.__setattr__(self, "when", checked_when(self.when))
        if self.when and self.max_active is not None:
            raise InputError("max_active cannot be combined with when, which itself says which levers are in use.")
        if self.step is not None and not hasattr(self.step, "items"):
            raise InputError(f"step must be a {{lever: step}} dict, got {self.step!r}.")
        if not isinstance(self.log or (), list | tuple):
            raise InputError(f"log must be a list of levers, got {self.log!r}.")
        steps = () if self.step is None else self.step.items()
        object.__setattr__(
            self, "step", {name: validation.positive(f"The step of {name!r}", v) for name, v in steps} or None
        )
        object.__setattr__(self, "log", tuple(self.log or ()))
        lower, upper = _bound("lower", self.lower), _bound("upper", self.upper)
        for field, value in (("lower", lower), ("upper", upper), ("max_active", _max_active(self.max_active))):
            object.__setattr__(self, field, value)
        low: Any
        high: Any
        low, high = (dict(enumerate(side)) if isinstance(side, tuple) else side for side in (lower, upper))
        if isinstance(lower, tuple) and isinstance(upper, tuple) and len(lower) != len(upper):
            raise InputError(f"lower has {len(lower)} entries, but upper has {len(upper)}.")
        for name in next((side for side in (low, high) if isinstance(side, dict)), [None]):
            pair = [side.get(name, math.nan) if isinstance(side, dict) else side for side in (low, high)]
            _require_order("" if name is None else f" of lever {name!r}", *pair)

    def __hash__(self) -> int:
        return hash(self.max_active)

    def __repr__(self) -> str:
        # Stored benchmarks know a box by this, so what format 1 lacks appears only where it is set.
        names = [
            "lower",
            "upper",
            "max_active",
            *(name for name in ("step", "log", "choices", "constraints", "when") if getattr(self, name)),
        ]
        return f"Box({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    def _size(self) -> int | None:
        return next((len(side) for side in (self.lower, self.upper) if isinstance(side, tuple)), None)


@by_position.register
def _box(box: Box, levers: Levers) -> Region:
    lower, upper = (_side(f"The Box's {side}", getattr(box, side), levers) for side in ("lower", "upper"))
    j = int(np.argmax(lower - upper))
    _require_order(f" of lever {levers.names[j]!r}", lower[j], upper[j])
    levels, groups = _place_choices(box, levers, lower, upper)
    for switch in levers.switches.values():
        upper[switch] = 1.0
        levels[switch] = np.array([0.0, 1.0])
    log = tuple(sorted({levers.names.index(name, "The Box's log") for name in box.log}))
    for name, step in (box.step or {}).items():
        j = levers.names.index(name, "The Box's step")
        levels[j] = steps_between(lower[j], upper[j], step, name)
    if bad := [levers.names[j] for j in log if lower[j] <= 0]:
        raise InputError(f"A log scale needs positive bounds, but those of {validation.listing(bad)} are not.")
    region = Region.of(lower, upper, math.inf, box.max_active)
    grid = Grid(levels, groups, levers.conditions_with(box.when or {}))
    region = _checked(replace(region, grid=grid, log=log, switches=levers.switches), levers)
    if box.when:
        _require_discrete_parents(region, levers)
    return _checked(_with_constraints(region, box.constraints, levers), levers) if box.constraints else region


def _require_discrete_parents(region: Region, levers: Levers) -> None:
    """Refuse a condition on a number that could never be met."""
    for columns, (j, *others), values, _ in region.grid.conditions.each:
        if others or j in levers.context_columns or j in levers.switches.values():
            continue
        what = f"when makes {levers.names[columns[0]]!r} depend on {levers.names[j]!r}"
        if region.free[j] and j not in region.grid.levels:
            raise InputError(f"{what}, which must then be a choice or have a step.")
        steps = region.grid.levels.get(j, region.lower[j])
        for (value,) in values:
            if levers.names[j] not in levers.choices and not np.isclose(steps, value, 1e-9, 0).any():
                raise InputError(f"{what}, but {levers.names[j]!r} is never {value:g}.")


def _side(what: str, given: Any, levers: Levers) -> np.ndarray:
    """The `d` lower or upper bounds. One number, or a list, leaves out choices, contexts and switches, at 0."""
    if not (levers.choices or levers.contexts or levers.switches):
        return levers.names.vector(what, given, default=None).cpu().numpy()
    plain = [name for name in levers.inputs if name not in levers.choices and name not in levers.contexts]
    if isinstance(given, tuple) and len(given) == len(levers.inputs):
        given = dict(zip(levers.inputs, given, strict=True))
    if not isinstance(given, dict):
        given = dict(
            zip(plain, validation.Names("lever", plain).vector(what, given, default=None).tolist(), strict=True)
        )
    inputs = validation.Names("lever", levers.inputs)
    by_input = inputs.vector(what, given, default=math.nan).tolist()
    result = np.zeros(len(levers))
    for name, bound in zip(inputs, by_input, strict=True):
        if math.isnan(bound) and name in plain:
            raise InputError(f"{what} has no value for the lever {name!r}.")
        result[levers.inputs[name]] = 0.0 if math.isnan(bound) or name in levers.choices else bound
    return result


def _place_choices(
    box: Box, levers: Levers, lower: np.ndarray, upper: np.ndarray
) -> tuple[dict[int, np.ndarray], tuple[tuple[int, ...], ...]]:
    """Set the `d` bounds of the choices' levers. Returns the levels of those with a rank, and the others' groups."""
    known = validation.Names("choice", levers.choices)
    if not levers.choices and box.choices:
        raise InputError(
            f"The Box has choices for {validation.listing(box.choices)}, but the problem's own space has none."
        )
    allowed = {known[known.index(name, "The Box")]: values for name, values in (box.choices or {}).items()}
    levels = {}
    groups = []
    for name, choice in levers.choices.items():
        options = np.array([choice.doses(value) for value in allowed.get(name, choice.values)])
        lower[list(choice.levers)] = options.min(0)
        upper[list(choice.levers)] = options.max(0)
        if len(choice.levers) < len(choice.values):
            levels[choice.levers[0]] = np.unique(options)
        else:
            groups.append(choice.levers)
    return levels, tuple(groups)


def _with_constraints(region: Region, texts: tuple[str, ...], levers: Levers) -> Region:
    """Add the constraints one at a time, so that the first that leaves no setting can be named."""
    for place, text in enumerate(texts):
        constraint = parse_constraint(text, levers.names)
        named = constraint.columns(levers.names).values()
        _require_no_hold(levers, named)
        optional = [levers.names[j] for j in named if j in region.grid.conditions.columns]
        if optional and len(constraint.signs) > 1:
            raise InputError(f"The equality {text!r} names {optional[0]!r}, which does not always apply. Use <= or >=.")
        try:
            if optional or constraint.coefficients is None:
                region = region.with_nonlinear(constraint.inequality(levers.names))
            else:
                region = region.within(region.lower, region.upper, *constraint.rows(levers.names))
            region.allowed(region.anchor[None])
        except InputError as error:
            others = f" and {validation.listing(texts[:place])}" if place else ""
            raise InputError(f"The constraint {text!r} cannot hold together with the bounds{others}. {error}") from None
    return region


def steps_between(lower: float, upper: float, step: float, name: Any) -> np.ndarray:
    """The doses from `lower` up in steps, as one would write them: 0.3, and not 0.30000000000000004."""
    count = math.floor((upper - lower) / step + 1e-9) + 1
    if count > MOST_STEPS:
        raise InputError(f"Lever {name!r} has {count:,} steps, and the limit is {MOST_STEPS:,}. Leave its step out.")
    digits = 11 - math.floor(math.log10(max(abs(lower), abs(upper), step)))
    return (np.round(lower + step * np.arange(count), digits) + 0.0).clip(lower, upper)


def _require_order(whose: str, lower: float, upper: float) -> None:
    if lower > upper:
        raise InputError(f"The bounds{whose} are the wrong way round: lower is {lower:g} and upper is {upper:g}.")


@dataclass(frozen=True)
class Restricted(Continuous):
    """The part of a space that obeys further limits, such as those of an Ax experiment.

    Args:
        bounds: `{lever: (lower, upper)}`. Equal bounds fix a lever.
        constraints: Pairs `({lever: coefficient}, bound)` that mean `sum(coefficient * dose) <= bound`.
        levels: `{lever: its allowed doses}`.
        choices: Groups of levers of which exactly one is at 1, and the others at 0.
        texts: Further constraints, as a `Box` takes them.
    """

    space: Continuous
    _: KW_ONLY
    bounds: Mapping[Any, tuple[float, float]]
    constraints: tuple[tuple[Mapping[Any, float], float], ...] = ()
    levels: Mapping[Any, tuple[float, ...]] | None = None
    choices: tuple[tuple[Any, ...], ...] = ()
    texts: tuple[str, ...] = ()


@by_position.register
def _restricted(part: Restricted, levers: Levers) -> Region:
    region, d = domain_of(part.space, levers), len(levers)
    lower, upper = region.lower.copy(), region.upper.copy()
    for name, (low, high) in part.bounds.items():
        j = levers.names.index(name, "A bound")
        if max(lower[j], low) > min(upper[j], high):
            raise InputError(
                f"No setting is allowed: {name!r} is limited to [{low:g}, {high:g}], "
                f"but the space has it in [{lower[j]:g}, {upper[j]:g}]."
            )
        lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
    levels = dict(region.grid.levels)
    for name, doses in (part.levels or {}).items():
        j, listed = levers.names.index(name, "A step"), np.unique(doses)
        levels[j] = listed[np.isin(listed, levels[j])] if j in levels else listed
    choices = tuple(tuple(levers.names.index(name, "A choice") for name in group) for group in part.choices)
    grid = Grid(levels, region.grid.choices + choices, region.grid.conditions)
    region = replace(region, lower=lower, upper=upper, grid=grid)
    rows, floors, texts = [], [], list(part.texts)
    for terms, bound in part.constraints:
        row = levers.names.vector("A constraint", terms, default=0.0).cpu().numpy()
        _require_no_hold(levers, row.nonzero()[0])
        if row[grid.conditions.columns].any():
            texts.append(f"{' + '.join(f'{weight} * `{name}`' for name, weight in terms.items())} <= {bound}")
        else:
            rows.append(-row)
            floors.append(-bound)
    region = _checked(region.within(lower, upper, np.reshape(rows, (-1, d)), np.array(floors)), levers)
    return _with_constraints(region, tuple(texts), levers)
