"""By how much a batch of a screen is expected to bring the recommendation nearer to the target.

The draws by which a screen ranks its actions take their errors as independent. But much of those errors is shared, such
as that of the control's mean, and the least of many independent draws is far too low. So the batch's results are
simulated here under the joint posterior of the means, in the coordinates of `screens.misses`.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..acquisition.gain import Planned, gain_of
from ..models.by_setting import distinct
from ..seeding import normals
from .distances import Distances
from .misses import Frame, Misses
from .ranking import ScreenEstimate

# Besides the batch's own actions, so many of the nearest ones can become the recommendation.
_SHORTLIST = 96
# The results are simulated as often as fits a budget of numbers, within these bounds. That bounds the memory too.
_NUMBERS_IN_SIMULATIONS = 2_000_000
_FEWEST_SIMULATIONS = 8
_MOST_SIMULATIONS = 1024


@gain_of.register
def _in_screen(estimate: ScreenEstimate, model: object, planned: Planned, estimate_of: object) -> float:
    """The gain in distance of a screen.

    An untried action of the batch may turn out to have given the target, and then gains what it has on the leader.
    Otherwise the gain is the knowledge gradient of the actions' Gaussian posterior.
    """
    k = len(estimate.choices)
    settings, position = distinct(torch.cat([estimate.choices, planned.settings]))
    runs = position[k:].bincount(minlength=len(settings))
    is_run = runs[position[:k]] > 0
    is_rival = is_run.index_fill(0, estimate.distances.argsort(stable=True)[:_SHORTLIST], True)
    is_candidate = torch.zeros_like(runs, dtype=torch.bool).index_fill(0, position[:k][is_rival], True)
    is_needed = is_candidate | (runs > 0)

    frame = Frame(estimate.screen, estimate.solver.target)
    misses = Misses(frame, estimate.screen.at(settings[is_needed]))
    update = _Update(misses, (runs[is_needed] * planned.n_samples).to(settings))
    chances, gains = estimate.untried_origins()
    as_origin = chances[is_run] @ gains[is_run]
    return float(as_origin + (1 - chances[is_run].sum()) * update.knowledge_gradient(is_candidate[is_needed]))


@dataclass(frozen=True)
class _Update:
    """What a batch does to the predictions for `k` settings, of which it runs `b`.

    Attributes:
        misses: The predicted misses, with their errors in `a + 1` components.
        samples: The `k` numbers of samples that the batch takes.
    """

    misses: Misses
    samples: Tensor

    @cached_property
    def _run(self) -> Tensor:
        """The `b` positions of the settings that are run."""
        return self.samples.nonzero()[:, 0]

    @cached_property
    def _covariance(self) -> Tensor:
        """The `(a + 1) x b x k` covariances of the means that are measured with all means."""
        misses = self.misses
        covariance = misses.frame.components(misses.means.covariance(self._run))
        covariance[torch.arange(len(self._run)), self._run] += misses.graph_variance[self._run, None]
        return covariance.permute(2, 0, 1)

    @cached_property
    def _of_results(self) -> Tensor:
        """The `(a + 1) x b x b` covariances of the measured means."""
        noise = self.misses.frame.screen.fit.noise / self.samples[self._run]
        return self._covariance[..., self._run] + noise.diag()

    @cached_property
    def _slopes(self) -> Tensor:
        """The `(a + 1) x b x k` moves of the predictions for each standard deviation of the results' surprises."""
        return torch.linalg.solve_triangular(torch.linalg.cholesky(self._of_results), self._covariance, upper=False)

    @cached_property
    def _efficacy_moves(self) -> Tensor:
        """The `k x m` standard deviations by which what is learned of each setting's own efficacy moves it."""
        errors = self.misses.efficacy_error
        own = errors[self._run]
        signal = errors.new_zeros(len(errors))
        signal[self._run] = (self.misses.frame.products(own, own) / self._of_results.diagonal(0, 1, 2).mT).sum(-1)
        return self.misses.frame.in_distance_units((signal / (1 + signal)).sqrt()[:, None] * errors)

    def _moves(self, count: int) -> Tensor:
        """Simulate `count x k x m` moves of the predictions, in the distance's units."""
        frame = self.misses.frame
        k, m = self.misses.gaps.shape
        surprises = normals(count, len(self._run), m).to(self._slopes)
        on_axes = surprises @ frame.axes.mT
        moves = self._slopes[-1].mT @ (surprises - on_axes @ frame.axes)
        moves += torch.einsum("abk,sba->ska", self._slopes[:-1], on_axes) @ frame.axes
        moves = frame.in_distance_units(moves.flatten(0, 1)).view(count, k, m)
        return moves + normals(count, k, 1).to(moves) * self._efficacy_moves

    def knowledge_gradient(self, is_candidate: Tensor) -> Tensor:
        """By how much the best of the candidates should then beat today's best, in root mean square distance.

        Args:
            is_candidate: Which of the `k` settings can be recommended.
        """
        misses = self.misses
        weights = Distances(misses, design_effect=1.0).component_weights
        gaps = misses.gaps / misses.frame.scale
        of_efficacies = misses.frame.in_distance_units(misses.efficacy_error.clone()).square().sum(-1)
        variance = (misses.variance + misses.graph_variance[:, None]) @ weights + of_efficacies
        learned = self._slopes.square().sum(1).mT @ weights + self._efficacy_moves.square().sum(-1)
        left = (variance - learned).clamp_min(0)
        today = (gaps.square().sum(-1) + variance)[is_candidate].argmin()

        at_once = min(_MOST_SIMULATIONS, max(1, _NUMBERS_IN_SIMULATIONS // gaps.numel()))
        gains = []
        for _ in range(0, _FEWEST_SIMULATIONS, at_once):
            distances = ((gaps - self._moves(at_once)).square().sum(-1) + left).sqrt()[:, is_candidate]
            gains.append(distances[:, today] - distances.amin(-1))
        return torch.cat(gains).mean()
