"""Formulas that do not say what was meant: they are undefined somewhere, or one of their names means two things."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..definition import arithmetic
from ..definition.graph import Dag
from ..definition.levers import Levers
from ..models.base import POINTWISE_DRAWS, Beliefs, pointwise_draws
from ..models.mechanisms.choice import ExactVariables, wiring_of
from ..models.mechanisms.formula import Formula
from ..models.mechanisms.layer import Points, inputs_of
from ..models.mechanisms.protocol import Mechanism, Wiring
from ..seeding import seeded, uniform
from ..spaces.base import Domain
from ..validation import listing
from .guards import Guard, guards_of

# The search for an undefined setting tries so many at random and so many corners, and refines the nearest misses.
_RANDOM = 128
_CORNERS = 32
_REFINED = 4
_MOST_STEPS = 40
# It tries these multiples of Newton's step: twice reaches a double root, and the longest reaches a bound.
_MULTIPLES = (-1.0, 0.5, 1.0, 2.0, 100.0)
_DIFFERENCE = 1e-7
# A value under this, and under this share of its usual size, is zero but for rounding.
_ROUNDING = 1e-12
# A prediction is in doubt if this share of the model's draws leave the formula undefined.
_SHARE_OF_DRAWS = 0.1
# How the constants are usually written. A plain `e` among `a` to `f` is no such case.
_AS_CONSTANT = {"pi": r"\bpi\b", "e": r"\be\s*(\*\*|\^)(?!\s*\d)"}


class _Placed:
    """A formula in its place in the graph."""

    def __init__(self, formula: Formula, wiring: Wiring, levers: Levers) -> None:
        self.text = formula.text
        self.wiring = wiring
        self.levers = levers
        self.function = formula.function(wiring)
        self.guards = guards_of(self.function.expression)
        self.subject = f"The formula of {wiring.name!r}, {formula.text!r},"

    def value(self, guard: Guard, X: Tensor, Y: Tensor) -> Tensor:
        """The `n` values of a guard's part, at `n x d` settings with `n x p` variables. An unknown one is NaN."""
        values = self.function.by_name(inputs_of(self.wiring, Points(X, Y)))
        is_void = torch.zeros(len(X), dtype=torch.bool)
        for name in values.keys() & arithmetic.names_in(guard.operand):
            is_void |= values[name].isnan()
        if (clamp := self.levers.clamp(X)) is not None:
            is_void |= clamp[0][:, self.wiring.variable]
        return guard.value(values, X[:, 0]).masked_fill(is_void, torch.nan)

    def place(self, guard: Guard, x: Tensor, y: Tensor) -> str:
        """Such as " where 'heat' is 0", for the names in a guard at one setting."""
        values = self.function.by_name(inputs_of(self.wiring, Points(x[None], y[None])))
        names = [name for name in arithmetic.names_in(guard.operand) if name in values]
        parts = [f"{name!r} is {values[name].item() + 0.0:.4g}" for name in names]
        return f" where {' and '.join(parts)}" if parts else ""


class FormulaCheck:
    """Finds what a user should know of a problem's formulas. Each method gives at most one warning for each."""

    def __init__(self, dag: Dag | None, levers: Levers, mechanisms: Sequence[Mechanism | None], domain: Domain) -> None:
        self._levers = levers
        self._domain = domain
        self._formulas: list[_Placed] = []
        if dag is not None and any(isinstance(one, Formula) for one in mechanisms):
            self._exact = ExactVariables(dag, levers, mechanisms)
            given = [(i, one) for i, one in enumerate(mechanisms) if isinstance(one, Formula)]
            self._formulas = [_Placed(one, wiring_of(dag, levers, i), levers) for i, one in given]
        self._guarded = [one for one in self._formulas if one.guards]

    @property
    def can_be_undefined(self) -> bool:
        return bool(self._guarded)

    @cached_property
    def in_space(self) -> list[str]:
        """Warn of names that mean two things, and of allowed settings at which a formula is undefined."""
        result = [f"{one.subject} {doubt}" for one in self._formulas for doubt in _double_meanings(one)]
        for formula in self._guarded:
            for guard in formula.guards:
                if (x := self._breaking(formula, guard)) is not None:
                    place = formula.place(guard, x, self._known(x[None])[1][0])
                    result.append(
                        f"{formula.subject} {guard.fault}{place}, which the space allows. Its value there means "
                        "nothing, and may win. Narrow the space, or change the formula."
                    )
                    break
        return result

    def at_runs(self, X: Tensor, Y: Tensor) -> Iterator[str]:
        """Warn of a formula that is undefined in one of `n x p` measured rows at `n x d` settings."""
        Y = self._exact.filled(X, Y)
        for formula in self._guarded:
            for guard in formula.guards:
                if len(rows := (guard.margin(formula.value(guard, X, Y)) <= 0).nonzero()[:, 0]):
                    place = formula.place(guard, X[rows[0]], Y[rows[0]])
                    yield f"{formula.subject} {guard.fault} in a run{place}. Correct the run, or change the formula."
                    break

    @torch.no_grad()
    def by_model(self, beliefs: Beliefs, best: Tensor) -> Iterator[str]:
        """Warn of a formula that the predictions of its measured causes leave undefined.

        Their means are tried all over the space, and their draws at the `d` values of the `best` setting.
        """
        if not self._guarded:
            return
        contexts = self._levers.context_columns
        X = self._starts.clone()
        X[:, contexts] = best[contexts]
        means = beliefs[0][1].mean(X)
        draws = pointwise_draws(beliefs, POINTWISE_DRAWS)(best[None])[:, 0]
        for formula in self._guarded:
            for guard in formula.guards:
                if not formula.value(guard, *self._known(X)).isnan().all():
                    continue
                at_best = formula.value(guard, best.expand(len(draws), -1), draws)
                if guard.share_broken(formula.value(guard, X, means)) or guard.share_broken(at_best) >= _SHARE_OF_DRAWS:
                    yield (
                        f"{formula.subject} {guard.fault} for values of its causes that the model expects in the "
                        "space. Its value there means nothing, and may win. Narrow the space, or keep the causes in "
                        "range by max() in the formula."
                    )
                    break

    def _known(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """`n x d` settings with the variables that follow from them alone. A context with no bounds is unknown."""
        lower, upper = self._domain.bounds
        X = X.clone()
        X[:, [j for j in self._levers.context_columns if lower[j] == upper[j]]] = torch.nan
        held, _ = self._levers.with_held_values(X, X.new_full((len(X), len(self._levers.variables)), torch.nan))
        return X, self._exact.filled(X, held)

    @cached_property
    def _starts(self) -> Tensor:
        lower, upper = self._domain.bounds
        with seeded(0):
            corners = lower.where(torch.from_numpy(uniform(_CORNERS, len(lower)) < 0.5), upper)
            special = self._domain.project(torch.vstack([0 * lower, lower, upper, corners]))
            return torch.cat([special, self._domain.candidates(_RANDOM)])

    def _breaking(self, formula: _Placed, guard: Guard) -> Tensor | None:
        """An allowed setting of `d` values that breaks a guard, if one is found."""

        def value(X: Tensor) -> Tensor:
            return formula.value(guard, *self._known(X))

        X = self._starts
        rounding = _ROUNDING * min(1.0, float(value(X).abs().nanmedian().nan_to_num()))
        least = torch.inf
        for _ in range(_MOST_STEPS):
            margins, order = guard.margin(value(X), rounding).nan_to_num(torch.inf).sort(stable=True)
            if margins[0] <= 0:
                return X[order[0]]
            if not margins[0] < 0.9 * least:
                break
            least = float(margins[0])
            X = self._towards_zero(lambda X: guard.margin(value(X)), X[order[:_REFINED]])
        return None

    def _towards_zero(self, function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        """Allowed settings along Newton's step from each of `n x d`, towards a root of a function."""
        lower, upper = self._domain.bounds
        widths = upper - lower
        here = function(X)[:, None]
        nudged = X[:, None] + _DIFFERENCE * widths.diag()
        slopes = ((function(nudged.flatten(0, 1)).view_as(X) - here) / _DIFFERENCE).nan_to_num()
        steps = (-here * slopes / slopes.square().sum(-1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0) * widths
        return self._domain.project(torch.cat([X + multiple * steps for multiple in _MULTIPLES]).clamp(lower, upper))


def _double_meanings(formula: _Placed) -> Iterator[str]:
    """What is to be said of each name in a formula that could be taken for something else."""
    levers = formula.levers
    own = list(map(str, formula.wiring.input_names))
    everywhere = set(map(str, (*levers.variables, *levers.names, *levers.inputs)))
    choices = {str(name): choice for name, choice in levers.choices.items()}
    unquoted = re.sub(r"`[^`]*`", " ", formula.text)
    for name in arithmetic.names_in(formula.function.expression):
        if own.count(name) > 1:
            yield f"names {name!r}, which is both a variable and a lever. It is the variable here. Rename the lever."
        elif name not in own:
            if name in everywhere:
                yield (
                    f"names {name!r}, which is taken as the constant {arithmetic.CONSTANTS[name]:.4g}, since the graph "
                    f"has no edge from its own {name!r}. Add that edge, or write the number."
                )
        elif name in choices:
            options = choices[name].values
            if options != (0, 1) and not any(isinstance(option, str) for option in options):
                yield (
                    f"names the choice {name!r}, which is taken as 0 or 1, and not as its options {listing(options)}. "
                    "To use those, give it bounds and a step instead."
                )
        elif name in arithmetic.CONSTANTS and re.search(_AS_CONSTANT[name], unquoted):
            yield (
                f"names {name!r}, which is taken as the graph's {name!r}, and not as the constant. Write `{name}` in "
                "backticks if that is meant, and otherwise write the number."
            )
    for name in own:
        is_written = re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", unquoted)
        if is_written and name not in arithmetic.names_in(formula.function.expression):
            yield f"has {name!r} as arithmetic, although it is also the name of a cause. For that, use backticks."
