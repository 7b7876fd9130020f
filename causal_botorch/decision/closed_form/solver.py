"""The allowed setting that brings systems' means nearest to wanted ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from ...definition.target import Target
from ...models.base import Belief, Beliefs
from ...spaces.nearest import nearest, nearest_by_ascent
from ...spaces.region import Array
from ..response import effect

# The loss `sum(weight * distance(system(s), means)^2)` of a setting `s`, as `(weight, system, means)` terms.
# Each has the `p` means that are wanted of its system.
Terms = list[tuple[float, Any, Tensor]]


@dataclass(frozen=True)
class Solver:
    """A target and a domain, with the method of minimizing the distance that suits them.

    Attributes:
        target: What is wanted of the variables, and the units of the distance.
        domain: The allowed settings.
        method: Maps this solver and some `Terms` to the `d` best doses, as the `by_*` functions do.
    """

    target: Target
    domain: Any
    method: Callable[["Solver", Terms], Tensor]

    def nearest(self, terms: Terms) -> Tensor:
        """Return the `d` allowed doses with the least loss."""
        return self.method(self, terms)

    def for_system(self, system: Any) -> Tensor:
        """Return the `d` allowed doses that bring one system nearest to the target."""
        return self.nearest([(1.0, system, self.target.filled)])

    def on_average(self, beliefs: Beliefs) -> Tensor:
        """Return the `d` best doses of the graphs' posterior means: the paper's plain estimate."""
        return self.nearest([(weight, belief.mean, self.target.filled) for weight, belief in beliefs])

    def for_draws(self, belief: Belief, count: int) -> Tensor:
        """Solve systems that are drawn from the posterior in antithetic pairs, from the same normals at every call.

        Args:
            belief: The posterior of one graph.
            count: The number of draws. An odd number is rounded down.

        Returns:
            The `count x d` best settings.
        """
        half = self.tensor(np.random.default_rng(0).normal(size=(count // 2, belief.draw_size)))
        settings = []
        for normals in torch.cat([half, -half]):
            system, _ = belief.draw(normals)
            settings.append(self.for_system(system))
        return torch.stack(settings)

    def optima(self, belief: Belief, draws: int) -> Tensor:
        """Return the `(1 + draws) x d` best settings of the posterior mean and of so many draws."""
        of_mean = self.for_system(belief.mean)[None]
        return torch.cat([of_mean, self.for_draws(belief, draws)]) if draws else of_mean

    def tensor(self, values: Array) -> Tensor:
        """Convert an array to a tensor with the target's dtype and device."""
        return torch.from_numpy(values).to(self.target.values)


def by_inversion(otherwise: Callable[[Solver, Terms], Tensor], solver: Solver, terms: Terms) -> Tensor:
    """Solve `s = D^-1 ((I - B) means - c)`, which needs a full target and one known lever on each variable.

    Args:
        otherwise: The method to use if there are several terms, or if those doses are not allowed.
        solver: The target and the domain.
        terms: The loss, whose systems are linear `Equations`.

    Returns:
        The `d` best doses.
    """
    if len(terms) == 1:
        doses = _inverted(terms)
        if solver.domain.contains(doses.numpy(force=True)):
            return doses
    return otherwise(solver, terms)


def _inverted(terms: Terms) -> Tensor:
    """Return the `d` doses, allowed or not, that give the first term's means exactly."""
    _, equations, means = terms[0]
    shift = equations.needed_shift(means[None])[0]
    return equations.levers.doses_for(shift).detach()


def by_least_squares(solver: Solver, terms: Terms) -> Tensor:
    """Return the `d` best doses of linear systems by constrained least squares, with `A D` held as a matrix."""
    matrix = torch.cat([weight**0.5 * effect(solver.target, equations) for weight, equations, _ in terms])
    misses = _control_misses(solver.target, terms)
    return solver.tensor(nearest(solver.domain, matrix.numpy(force=True), misses))


def _control_misses(target: Target, terms: Terms) -> Array:
    """Return the least-squares right-hand side: each term's `m` weighted misses with no lever applied, end to end."""
    misses = []
    for weight, equations, means in terms:
        control = equations.propagate(equations.intercept[None])[0]
        misses.append(weight**0.5 * (means - control) * target.weight)
    return torch.stack(misses)[:, target.known].flatten().numpy(force=True)


def by_iteration(solver: Solver, terms: Terms) -> Tensor:
    """Solve the problem of `by_least_squares` through products with its matrix, where that is too large to hold."""
    target = solver.target
    _, first_equations, _ = terms[0]
    levers = first_equations.levers

    def times(doses: Array) -> Array:
        X = solver.tensor(doses.reshape(1, -1))
        moves = [
            weight**0.5 * equations.propagate(equations.shift(X)) * target.weight for weight, equations, _ in terms
        ]
        return torch.cat(moves)[:, target.known].flatten().numpy(force=True)

    def transpose_times(misses: Array) -> Array:
        Y = target.values.new_zeros(len(terms), len(target.known))
        Y[:, target.known] = solver.tensor(misses.reshape(len(terms), -1))
        slopes = []
        for (weight, equations, _), row in zip(terms, Y * target.weight, strict=True):
            by_shift = equations.propagate.transposed(row[None])
            slopes.append(weight**0.5 * equations.pull(by_shift))
        return torch.cat(slopes).sum(0).numpy(force=True)

    start = np.zeros(len(levers))
    if target.is_full and levers.one_to_one:
        start = _inverted(terms).cpu().numpy()
    shape = (len(terms) * target.count, len(levers))
    operator = LinearOperator(shape, times, transpose_times, dtype=np.float64)
    return solver.tensor(nearest_by_ascent(solver.domain, operator, _control_misses(target, terms), start))


def by_enumeration(solver: Solver, terms: Terms) -> Tensor:
    """Return the `d` doses of a pool's best action, by evaluating them all. The systems need not be linear."""
    choices = solver.domain.choices.to(solver.target.values)
    losses = []
    for weight, system, means in terms:
        misses = (system(choices) - means) * solver.target.weight
        losses.append(weight * misses.square().sum(-1))
    return choices[torch.stack(losses).sum(0).argmin()]
