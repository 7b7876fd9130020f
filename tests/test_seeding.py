import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import causal_botorch as cb

SYSTEM = cb.LinearGaussianSystem.random(3, seed=0)
VALUES = SYSTEM.mean({"x0": 0.5})
CASES = [
    (VALUES, cb.Ball(), "auto"),
    (VALUES, cb.Ball(), "random"),
    (VALUES, cb.Box(-1, 1), "thompson"),
    (VALUES, cb.Pool(), "ei"),
    (VALUES, cb.Pool(), "auto"),
    ({"x2": cb.Maximize(), "x1": cb.AtMost(0.5)}, cb.Box(-1, 1), "auto"),
]


def run(case):
    target, space, acquisition = case
    campaign = cb.Campaign(cb.Problem(SYSTEM.graph, target, space=space), acquisition, seed=3)
    campaign.observe({}, SYSTEM.sample({}, 30, seed=0))
    return campaign.suggest(2), campaign.recommend().setting


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_campaigns_in_threads_give_what_they_give_alone_and_leave_the_users_generators():
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before, alone = states(), list(map(run, CASES))
    with ThreadPoolExecutor(len(CASES)) as threads:
        assert list(threads.map(run, CASES)) == alone
    assert states() == before
