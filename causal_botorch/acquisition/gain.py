"""By how much a given batch of experiments is expected to improve the recommendation: its knowledge gradient.

The batch's results are simulated from the posterior, and each simulation updates the model. Its gain is how much better
the best setting then is than today's, both as judged by the updated model.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, singledispatch

import torch
from torch import Tensor

from ..decision.closed_form.estimate import ClosedForm
from ..decision.draws.estimate import Drawn
from ..decision.draws.solver import DrawSolver
from ..decision.estimate import Estimate
from ..decision.feasibility import keeps_limits
from ..models.base import Belief, CausalModel, pointwise_draws, predicted, with_fantasy_rows
from ..seeding import balanced_normals, generator, normals
from ..spaces.maximize import QUICK, ROUGH, Scores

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
# Each updated model starts its search from so many promising settings.
_SHORTLIST = 48
# A setting is promising if its utility is high, or would be so with this many standard deviations more.
_OPTIMISM = 2.0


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


@singledispatch
def gain_of(now: Estimate, model: CausalModel, planned: Planned, estimate_of: Callable[..., Estimate]) -> float:
    """The gain of a batch in the units of the target's utility. Each recommender registers its own way.

    Args:
        now: The estimate now.
        model: Its model.
        planned: The batch.
        estimate_of: Makes the estimate of an updated model.
    """
    raise NotImplementedError


@gain_of.register
def _by_recommending(now: ClosedForm, model: CausalModel, planned: Planned, estimate_of: Callable) -> float:
    """The closed form is quick enough to make the recommendation again after every simulation."""
    target = now.solver.target
    size = sum(belief.draw_size for _, belief in now.beliefs) + _NUMBERS_PER_VARIABLE * len(target.known)
    size += len(getattr(now, "choices", ())) * len(target.known)
    X, results, n_samples = _simulated(model, planned, _simulations(size), now if now.counts_target else None)
    gains = []
    for Y in results:
        then = estimate_of(with_fantasy_rows(model, X, Y, n_samples))
        means, weights = then.mean_draws(None)
        new, old = predicted(then.beliefs, torch.stack([then.setting, now.setting]))
        # The two settings are near each other, so the model's error is taken to be the same at both.
        gains.append(weights @ (target.distance(means + old - new) - target.distance(means)))
    return float(torch.stack(gains).mean())


@gain_of.register
def _by_search(now: Drawn, model: CausalModel, planned: Planned, estimate_of: Callable) -> float:
    """One search finds the best settings of all `f` updated models together."""
    solver = now.solver
    size = model.posterior(now.setting[None]).base_sample_shape[-1]
    shared_normals = balanced_normals(_DRAWS * (1 + solver.target.has_limits), size)
    count = torch.Size([len(shared_normals)])

    def draws(model: CausalModel, X: Tensor) -> Tensor:
        """The `s x r x f x p` draws of the means at `r x (f or 1) x d` settings."""
        posterior = model.posterior(X[..., None, :])
        base_samples = shared_normals[:, None, None].expand(count + posterior.base_sample_shape)
        return posterior.rsample_from_base_samples(count, base_samples)[..., 0, :]

    def judge(model: CausalModel, X: Tensor) -> Scores:
        return solver.scores(torch.cat([draws(model, some) for some in X.split(_DRAWS)], 1), X)

    starts = torch.cat([now.setting[None], solver.domain.project(planned.settings), _shortlist(solver, model)])
    # These draws are fewer than the recommendation's, and what they would change with no new data is no gain.
    reference = solver.search(partial(judge, model), starts, QUICK)
    # A network holds the covariances of all experiments with each other.
    simulations = _simulations(size + len(planned.settings) ** 2)
    updated = with_fantasy_rows(model, *_simulated(model, planned, simulations))
    best = solver.search(partial(judge, updated), torch.cat([reference, starts]), ROUGH)
    utility = solver.target.utility(draws(updated, torch.stack([best, reference.expand_as(best)]))).mean(0)
    return float((utility[0] - utility[1]).nanmean())


def _shortlist(solver: DrawSolver, model: CausalModel) -> Tensor:
    """The solver's candidates that could be best, among those that may keep the limits."""
    means = pointwise_draws(model.beliefs, 2 * _DRAWS)(solver.candidates)
    utility = solver.target.utility(means)
    promise = (utility.mean(0) + _OPTIMISM * utility.std(0)).nan_to_num(-torch.inf)
    promise = promise.where(keeps_limits(solver.target, means).any(0), -torch.inf)
    return solver.candidates[promise.argsort(descending=True, stable=True)[:_SHORTLIST]]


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
    if planned.as_means or model.beliefs[0][1].learns_from_means:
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
    sizes = [len(X) * p, belief.simulation_size(len(X))]
    # Normals with exact variances steady the mean of few simulations. The shuffle keeps their errors from recurring.
    shuffled = balanced_normals(2 * pairs, sum(sizes))[:, torch.randperm(sum(sizes), generator=generator())]
    for_noise, for_system = (shuffled * normals(sum(sizes)).sign()).split(sizes, -1)
    noise = for_noise.unflatten(-1, (len(X), p)) / math.sqrt(samples_in_row)
    return belief.simulated(X, for_system, noise)
