"""By how much a given batch of experiments is expected to improve the recommendation: its knowledge gradient.

The batch's results are simulated from the posterior, and each simulation updates the model. Its gain is how much better
the best setting then is than today's, both as judged by the updated model.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..decision.case import Case
from ..decision.closed_form.actions import ActionEstimate
from ..decision.closed_form.shifts import ShiftEstimate
from ..decision.estimate import Estimate
from ..decision.search import Judgement, MonteCarloSolver, merit_of, units_of
from ..models.base import Belief, CausalModel, predicted, with_fantasy_rows
from ..models.network.belief import Network
from ..seeding import balanced_normals, generator, normals
from ..spaces.actions import Actions
from ..spaces.ascent import ascend
from ..spaces.grid import Grid
from ..spaces.search import by_autograd

# The results are simulated so many times. A large model takes as many as fit a budget of numbers, down to the fewest.
_MOST_SIMULATIONS = 32
_FEWEST_SIMULATIONS = 2
_NUMBERS_IN_SIMULATIONS = 200_000
# Making a recommendation again costs about as much as so many numbers for each variable.
_NUMBERS_PER_VARIABLE = 250
# A simulated batch has at most so many rows, or one for each experiment. A row is then the mean of several samples.
_MOST_ROWS = 1200
# A true mean is told to a model as the mean of so many samples, far more than any campaign has.
_SAMPLES_OF_TRUTH = 1e7
# A setting is judged by so many draws of each updated model, and by twice as many where a limit's tail matters.
_DRAWS = 16
# Each updated model starts its search from the best of so many promising settings, and takes so many steps.
_SHORTLIST = 24
_STEPS = 12
# The search ends early at a step that gains less than this share of how much the merit varies.
_TOLERANCE = 1e-3
# A pool has no search, and so a longer list. Its settings are judged so many at a time.
_SHORTLIST_OF_POOL = 96
_SETTINGS_AT_ONCE = 8
# A setting is promising if its utility is high, or would be so with this many standard deviations more.
_OPTIMISM = 2.0
# The penalty on passing a limit's margin, in the units of `merit_of`. It is that of a recommendation's first round.
_PENALTY = 300.0


@dataclass(frozen=True, eq=False)
class Planned:
    """A batch of experiments.

    Attributes:
        settings: Their `q x d` settings.
        n_samples: The samples in each.
        as_means: Whether only the mean of each will be reported, and not its single samples.
    """

    settings: Tensor
    n_samples: int
    as_means: bool


def gain_by_recommending(
    model: CausalModel, now: Estimate, planned: Planned, estimate_of: Callable[[CausalModel], Estimate]
) -> float:
    """The gain in distance of a linear model, whose recommendation is quick enough to make after every simulation.

    Args:
        model: The model now.
        now: Its estimate.
        planned: The batch.
        estimate_of: Makes the estimate of an updated model.
    """
    target = now.solver.target
    size = sum(belief.draw_size for _, belief in now.beliefs) + _NUMBERS_PER_VARIABLE * len(target.known)
    if isinstance(now, ActionEstimate):
        size += len(now.choices) * len(target.known)
    counts_target = isinstance(now, ShiftEstimate) and now.shrink
    X, results, n_samples = _simulated(model, planned, _simulations(size), now if counts_target else None)
    gains = []
    for Y in results:
        then = estimate_of(with_fantasy_rows(model, X, Y, n_samples))
        means, weights = then.mean_draws(None)
        new, old = predicted(then.beliefs, torch.stack([then.setting, now.setting]))
        # The two settings are near each other, so the model's error is taken to be the same at both.
        gains.append(weights @ (target.distance(means + old - new) - target.distance(means)))
    return float(torch.stack(gains).mean())


def gain_by_search(model: CausalModel, case: Case, today: Tensor, planned: Planned) -> float:
    """The gain in utility of any model, by one search for the best settings of all updated models together.

    Args:
        model: The model now.
        case: The target and the space.
        today: The `d` values that are recommended now.
        planned: The batch.
    """
    solver = case.solver
    assert isinstance(solver, MonteCarloSolver)
    search = _Search(solver, model)
    shortlist = torch.cat([today[None], planned.settings, search.shortlist()])
    # This search is rougher than the recommendation's, and what it would change with no new data is no gain.
    reference = search.best(model, shortlist)
    # A network holds the covariances of all experiments with each other.
    size = sum(belief.draw_size for _, belief in case.beliefs) if case.is_linear else len(planned.settings) ** 2
    updated = with_fantasy_rows(model, *_simulated(model, planned, _simulations(size)))
    best = search.best(updated, torch.cat([reference, shortlist]))
    utility = solver.target.utility(search.draws(updated, torch.stack([best, reference.expand_as(best)]))).mean(0)
    return float((utility[0] - utility[1]).nanmean())


def _simulations(size: int) -> int:
    """How many simulations a model of so many numbers gets. The count is even, since they come in opposite pairs."""
    count = min(_MOST_SIMULATIONS, max(_FEWEST_SIMULATIONS, _NUMBERS_IN_SIMULATIONS // max(1, size)))
    return count - count % 2


def _simulated(
    model: CausalModel, planned: Planned, count: int, informed: Estimate | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Simulate the batch `count` times.

    Args:
        informed: An estimate that knows more than the model, since it counts the target as evidence. Each simulated
            system then has one of that estimate's draws as its mean at the recommendation.

    Returns:
        The `n x d` settings of the rows, the `count x n x p` rows, and the `n` numbers of samples behind each.
    """
    rows = min(planned.n_samples, max(1, _MOST_ROWS // len(planned.settings)))
    if planned.as_means or isinstance(model.beliefs[0][1], Network):
        rows = 1
    X = planned.settings.repeat_interleave(rows, 0)
    samples_in_row = planned.n_samples / rows
    graphs = _picked(torch.tensor([weight for weight, _ in model.beliefs]), count // 2)
    draws = None if informed is None else informed.mean_draws(None)
    results = []
    for graph, pairs in zip(*(part.tolist() for part in graphs.unique(return_counts=True)), strict=True):
        source = model
        if informed is not None and draws is not None:
            means, weights = draws
            known = means[_picked(weights, 2 * pairs), None]
            source = with_fantasy_rows(model, informed.setting[None], known, X.new_full((1,), _SAMPLES_OF_TRUTH))
        _, belief = source.beliefs[graph]
        results.append(_results(belief, X, pairs, samples_in_row))
    return X, torch.cat(results), X.new_full((len(X),), samples_in_row)


def _picked(weights: Tensor, count: int) -> Tensor:
    """So many positions at random, in proportion to their weights."""
    return weights.multinomial(count, replacement=True, generator=generator())


def _results(belief: Belief, X: Tensor, pairs: int, samples_in_row: float) -> Tensor:
    """Draw `2 pairs x n x p` rows at `n x d` settings, each set of rows from a system of its own."""
    p = len(belief.dag)
    sizes = [len(X) * p, len(X) * p + p if isinstance(belief, Network) else belief.draw_size]
    # Normals with exact variances steady the mean of few simulations. The shuffle keeps their errors from recurring.
    shuffled = balanced_normals(2 * pairs, sum(sizes))[:, torch.randperm(sum(sizes), generator=generator())]
    for_noise, for_system = (shuffled * normals(sum(sizes)).sign()).split(sizes, -1)
    noise = for_noise.unflatten(-1, (len(X), p)) / math.sqrt(samples_in_row)
    if isinstance(belief, Network):
        # A process has its noise on its own scale, which `draw` does not know of.
        by_row = for_system.unflatten(-1, (len(X) + 1, p))
        return belief.sample(X, by_row[:, 1:], by_row[:, 0], joint=True, noise=noise)
    system, noise_std = belief.draw(for_system)
    return system(X, noise * noise_std[..., None, :])


class _Search:
    """Finds the best setting of each of a batch of `f` models, by the solver's own judgement. One model has `f = 1`."""

    def __init__(self, solver: MonteCarloSolver, model: CausalModel) -> None:
        self._solver = solver
        size = model.posterior(solver.candidates[:1]).base_sample_shape[-1]
        self._normals = balanced_normals(_DRAWS * (1 + solver.target.has_limits), size)
        with torch.no_grad():
            self._at_candidates = torch.cat(
                [self.draws(model, some[:, None]) for some in solver.candidates.split(_SETTINGS_AT_ONCE**2)], 1
            )[:, :, 0]
            self._judged = self._judge(self._at_candidates, solver.candidates)
        self._units = units_of(self._judged)

    def draws(self, model: CausalModel, X: Tensor) -> Tensor:
        """The `s x r x f x p` draws of the means at `r x f x d` settings, from the same normals each time."""
        posterior = model.posterior(X[..., None, :])
        count = torch.Size([len(self._normals)])
        base_samples = self._normals[:, None, None].expand(count + posterior.base_sample_shape)
        return posterior.rsample_from_base_samples(count, base_samples)[..., 0, :]

    def _judge(self, draws: Tensor, X: Tensor) -> Judgement:
        """Judge `r x d` settings by their `s x r x p` draws."""
        return self._solver.judge([(1.0, lambda _: draws, self._solver.target.filled)], X)

    def _merit(self, model: CausalModel, X: Tensor) -> Tensor:
        """The `r x f` utilities of `r x f x d` settings, less a penalty for passing a limit's margin."""
        judged = self._judge(self.draws(model, X).flatten(1, 2), X.flatten(0, 1))
        return merit_of(self._units, _PENALTY, 0.0, judged).view(X.shape[:-1])

    def shortlist(self) -> Tensor:
        """The solver's candidates that could be best, among those that may keep the limits."""
        utilities = self._solver.target.utility(self._at_candidates)
        promise = (utilities.mean(0) + _OPTIMISM * utilities.std(0)).nan_to_num(-torch.inf)
        order = promise.masked_fill(self._judged.chance == 0, -torch.inf).argsort(descending=True, stable=True)
        is_pool = isinstance(self._solver.domain, Actions)
        return self._solver.candidates[order[: _SHORTLIST_OF_POOL if is_pool else _SHORTLIST]]

    def best(self, model: CausalModel, shortlist: Tensor) -> Tensor:
        """The `f x d` best settings. Each model's search starts from the best of `k x d` settings."""
        f = model.batch_shape.numel()
        with torch.no_grad():
            parts = shortlist[:, None].expand(-1, f, -1).split(_SETTINGS_AT_ONCE)
            merits = torch.cat([self._merit(model, part) for part in parts])
        starts = shortlist[merits.nan_to_num(-torch.inf).argmax(0)]
        domain = self._solver.domain
        if isinstance(domain, Actions):
            return starts
        is_discrete = torch.zeros_like(starts, dtype=torch.bool)
        is_discrete[:, domain.grid.chosen] = True
        objective = by_autograd(lambda X: self._merit(model, starts.where(is_discrete, X)).sum(-1), starts)
        # Moves on the grid would cost most of the time, so each start keeps its options, and steps are only rounded.
        relaxed = replace(domain, grid=Grid())
        ends, _ = ascend(relaxed, objective, starts[None].numpy(force=True), tolerance=_TOLERANCE, maxiter=_STEPS)
        ends = domain.allowed(ends)
        # One model's setting may have been given up for the others' sake.
        both = torch.stack([starts, self._solver.tensor(ends[0])])
        with torch.no_grad():
            return both[self._merit(model, both).nan_to_num(-torch.inf).argmax(0), torch.arange(f)]
