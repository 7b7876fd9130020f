import pytest
import scipy.stats
import torch

from causal_botorch.models.mechanisms.gp.posterior import Draws
from causal_botorch.models.network import stacking


@pytest.mark.parametrize("bias", [-1.0, 0.5, 2.0])
def test_the_share_has_the_least_energy_distance_to_the_results(bias, monkeypatch):
    monkeypatch.setattr(stacking, "_BY_CHANCE", 0.0)
    results = torch.randn(12, dtype=torch.float64)
    first, second = (results + shift + 0.7 * torch.randn(32, 12) for shift in (0.8, bias))

    def loss(share):
        weights = [1 - share] * 32 + [share] * 32
        pairs = zip(torch.cat([first, second]).mT, results, strict=True)
        return sum(scipy.stats.energy_distance(draws, [result], weights) ** 2 for draws, result in pairs)

    best = min((k / 50 for k in range(51)), key=loss)
    assert stacking.share_of_second(Draws(first, first), Draws(second, second), results) == pytest.approx(
        best, abs=0.011
    )
