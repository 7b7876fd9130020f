"""The best setting of a curved system, by gradient steps from the best of many settings."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..models.base import Belief, Beliefs, System
from ..seeding import balanced_normals, seeded
from ..spaces.ascent import ascend
from ..spaces.search import by_autograd
from .solver import Solver, Terms

_DRAWS, _CANDIDATES, _STARTS = 16, 128, 3
# A step asks for the best setting as a goal, as a recommendation and as a reason to stop.
_LATEST: WeakKeyDictionary[Belief, tuple[Any, dict[str, Tensor]]] = WeakKeyDictionary()


def drawn_systems(belief: Belief, count: int = _DRAWS) -> System:
    """A batch of `count` posterior draws, the same each time."""
    return belief.draw(balanced_normals(count, belief.draw_size).to(belief.noise_variance))[0]


def remembered(solver: Solver, belief: Belief, search: Callable[[], Tensor], name: str = "") -> Tensor:
    """The result of `search`, which is not run again for the same name, belief, domain and target."""
    key = solver.domain, solver.target.spec, solver.target.scale.tolist()
    if belief not in _LATEST or _LATEST[belief][0] != key:
        _LATEST[belief] = key, {}
    if name not in (found := _LATEST[belief][1]):
        found[name] = search()
    return found[name]


@dataclass(frozen=True)
class Descent(Solver):
    """Searches from random settings and from a belief's `landmarks`."""

    landmarks: Tensor

    @cached_property
    def candidates(self) -> Tensor:
        """`k x d` allowed settings, the same each time."""
        with seeded(0):
            drawn = self.domain.sample(_CANDIDATES)
        tried = self.domain.allowed(self.landmarks.numpy(force=True))
        return torch.cat(
            [self.tensor(tried), self.tensor(drawn), self.tensor(self.domain.allowed(self.domain.anchor[None]))]
        )

    def squares(self, system: System, X: Tensor, means: Tensor) -> Tensor:
        """The `... x r` squared distances to `p` means of the `...` systems at `r x d` settings."""
        return ((system(X) - means) * self.target.weight).square().sum(-1)

    def descend(self, loss: Any, starts: Tensor, tolerance: float, steps: int) -> Tensor:
        """The best `q x d` end of `r x q x d` starts. Logs keep the slope of a loss that falls by many digits."""
        objective = by_autograd(lambda X: -(loss(X) + 1e-300).log(), starts)
        ends, values = ascend(self.domain, objective, starts.numpy(force=True), tolerance=tolerance, maxiter=steps)
        return self.tensor(ends[values.argmax()])

    def on_average(self, beliefs: Beliefs) -> Tensor:
        """The doses with the least *expected* squared distance, which do not leap to where nothing is known."""
        ((_, belief),) = beliefs
        return remembered(self, belief, lambda: self.for_system(drawn_systems(belief)))

    def for_draws(self, belief: Belief, count: int) -> Tensor:
        systems = drawn_systems(belief, count)
        with torch.no_grad():
            best = self.squares(systems, self.candidates, self.target.filled).argmin(-1)
        # One search for all: setting `k` is scored by system `k` alone.
        return self.descend(
            lambda X: self.squares(systems, X[0, :, None], self.target.filled).sum()[None],
            self.candidates[None, best],
            1e-4,
            15,
        )


def by_descent(solver: Any, terms: Terms, starts: Tensor | None = None) -> Tensor:
    """From `k x d` starts, if given. A term's system may be a batch of draws, which are averaged."""

    def loss(X: Tensor) -> Tensor:
        parts = [w * solver.squares(system, X[:, 0], means).view(-1, len(X)).mean(0) for w, system, means in terms]
        return torch.stack(parts).sum(0)

    if starts is None:
        with torch.no_grad():
            starts = solver.candidates[loss(solver.candidates[:, None]).argsort(stable=True)[:_STARTS]]
    return solver.descend(loss, starts[:, None], 1e-6, 60)[0]
