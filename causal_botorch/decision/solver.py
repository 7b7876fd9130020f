"""The allowed setting that brings systems' means nearest to wanted ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from ..definition.target import Target
from ..models.base import Belief, Beliefs
from ..spaces.nearest import nearest, nearest_by_ascent
from ..spaces.region import Array
from .response import effect

# The loss `sum(weight * distance(system(s), means)^2)`, as `(weight, system, means)` terms.
Terms = list[tuple[float, Any, Tensor]]


@dataclass(frozen=True)
class Solver:
    """A target and a domain, with the one of the methods below that suits them."""

    target: Target
    domain: Any
    method: Callable[["Solver", Terms], Tensor]

    def nearest(self, terms: Terms) -> Tensor:
        """The `d` allowed doses with the least loss."""
        return self.method(self, terms)

    def for_system(self, system: Any) -> Tensor:
        """The `d` best doses of one system."""
        return self.nearest([(1.0, system, self.target.filled)])

    def on_average(self, beliefs: Beliefs) -> Tensor:
        """The `d` best doses of the graphs' posterior means: the paper's plain estimate."""
        return self.nearest([(weight, belief.mean, self.target.filled) for weight, belief in beliefs])

    def for_draws(self, belief: Belief, count: int) -> Tensor:
        """The `count x d` best settings of systems drawn from the posterior, in opposite pairs, the same each time."""
        normals = self.tensor(np.random.default_rng(0).normal(size=(count // 2, belief.draw_size)))
        return torch.stack([self.for_system(belief.draw(row)[0]) for row in torch.cat([normals, -normals])])

    def tensor(self, values: Array) -> Tensor:
        """An array on the target's device."""
        return torch.from_numpy(values).to(self.target.values)


def by_inversion(otherwise: Callable[[Solver, Terms], Tensor], solver: Solver, terms: Terms) -> Tensor:
    """With a full target and one known lever on each variable, `s = D^-1 ((I - B) means - c)` if that is allowed."""
    doses = _inverted(terms)
    return doses if len(terms) == 1 and solver.domain.contains(doses.numpy(force=True)) else otherwise(solver, terms)


def _inverted(terms: Terms) -> Tensor:
    _, equations, means = terms[0]
    return equations.levers.doses_for(equations.needed_shift(means[None])[0]).detach()


def by_least_squares(solver: Solver, terms: Terms) -> Tensor:
    """With the levers' effects on the target as a matrix."""
    matrix = torch.cat([weight**0.5 * effect(solver.target, equations) for weight, equations, _ in terms])
    return solver.tensor(nearest(solver.domain, matrix.numpy(force=True), _control_misses(solver.target, terms)))


def _control_misses(target: Target, terms: Terms) -> Array:
    misses = [w**0.5 * (means - e.propagate(e.intercept[None])[0]) * target.weight for w, e, means in terms]
    return torch.stack(misses)[:, target.known].flatten().numpy(force=True)


def by_iteration(solver: Solver, terms: Terms) -> Tensor:
    """As `by_least_squares`, where the matrix is too large to hold."""
    target, levers = solver.target, terms[0][1].levers

    def forward(doses: Array) -> Array:
        X = solver.tensor(doses.reshape(1, -1))
        parts = [w**0.5 * e.propagate(e.shift(X)) * target.weight for w, e, _ in terms]
        return torch.cat(parts)[:, target.known].flatten().numpy(force=True)

    def backward(misses: Array) -> Array:
        Y = target.values.new_zeros(len(terms), len(target.known))
        Y[:, target.known] = solver.tensor(misses.reshape(len(terms), -1))
        rows = zip(terms, Y * target.weight, strict=True)
        return (
            torch.cat([w**0.5 * e.pull(e.propagate.transposed(y[None])) for (w, e, _), y in rows])
            .sum(0)
            .numpy(force=True)
        )

    start = _inverted(terms).cpu().numpy() if target.is_full and levers.one_to_one else np.zeros(len(levers))
    operator = LinearOperator((len(terms) * target.count, len(levers)), forward, backward, dtype=np.float64)
    return solver.tensor(nearest_by_ascent(solver.domain, operator, _control_misses(target, terms), start))


def by_enumeration(solver: Solver, terms: Terms) -> Tensor:
    """Over a pool's actions."""
    choices = solver.domain.choices.to(solver.target.values)
    losses = [w * ((system(choices) - means) * solver.target.weight).square().sum(-1) for w, system, means in terms]
    return choices[torch.stack(losses).sum(0).argmin()]
