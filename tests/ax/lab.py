"""A small simulated system, and clients on it."""

import networkx as nx
import pytest
import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig

import causal_botorch as cb
from causal_botorch.ax import (
    attach_samples,
    campaign_from_client,
    causal_generation_strategy,
    complete_trial_with_samples,
    configure_client,
)

# Ax calls its own deprecated methods, and pandas's.
quiet_ax = pytest.mark.filterwarnings(r"ignore::DeprecationWarning:ax\..*")
# Ax's SQL layer warns of its own column types, and of an option that it does not store.
quiet_sql = pytest.mark.filterwarnings("ignore:TypeDecorator", "ignore:`sort_values` is not specified")

GRAPH = nx.DiGraph([("A", "B", {"weight": 0.8}), ("B", "C", {"weight": -0.5})])
SYSTEM = cb.LinearGaussianSystem(GRAPH)
TARGET = SYSTEM.mean({"A": 0.6, "C": -0.5})
PARAMETERS = {"dose_a": "A", "dose_b": "B", "dose_c": "C"}
METRICS = {"assay_a": "A", "assay_b": "B", "assay_c": "C"}


def problem(**options):
    return cb.Problem(GRAPH, TARGET, **{"n_samples": 4, "space": cb.Ball()} | options)


def measure(arm, n=4, seed=0):
    setting = {arm["action"]: 1.0} if "action" in arm else {PARAMETERS.get(k, k): v for k, v in arm.items()}
    return SYSTEM.sample(setting, n, seed=seed)


CONTROL = measure({}, 12, seed=99)


def started(acquisition="civ", **options):
    client = Client()
    configure_client(client, problem(**options), acquisition, seed=0)
    attach_samples(client, {}, CONTROL)
    return client


def ranges(bounds):
    return [RangeParameterConfig(name, limits, "float") for name, limits in bounds.items()]


def own(configs=None, constraints=None, *, task=None, objective="-assay_c", outcomes=None, **names):
    """An experiment as a user configured it."""
    client = Client()
    client.configure_experiment(configs or ranges(dict.fromkeys(PARAMETERS, (-1.0, 1.0))), constraints)
    client.configure_optimization(objective, outcomes)
    names = {"parameters": PARAMETERS, "metrics": METRICS} | names
    client.set_generation_strategy(causal_generation_strategy(task or problem(), "civ", seed=0, **names))
    return client


def ask(client, **options):
    ((index, arm),) = client.get_next_trials(1, **options).items()
    return index, arm


def step(client, q=1):
    """Run `q` trials, and return each arm with its samples."""
    done = []
    for index, arm in client.get_next_trials(q).items():
        done.append((arm, measure(arm, seed=index)))
        complete_trial_with_samples(client, index, done[-1][1])
    return done


def by_hand(*observations, acquisition="civ", **options):
    campaign = cb.Campaign(problem(**options), acquisition, seed=0)
    for setting, samples, *count in observations:
        campaign.observe(setting, samples, n_samples=count[0] if count else 1)
    return campaign


def assert_same_belief(client, campaign, tolerance=0.0):
    found, X = campaign_from_client(client), torch.eye(3, dtype=torch.float64)
    assert found.n_samples == campaign.n_samples
    ours, theirs = found.model.posterior(X), campaign.model.posterior(X)
    torch.testing.assert_close(
        (ours.mean, ours.variance), (theirs.mean, theirs.variance), rtol=tolerance, atol=tolerance
    )
