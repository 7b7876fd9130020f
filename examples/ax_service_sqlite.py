"""A service that keeps its experiment in SQLite, stops with trials open, and resumes. Needs the `sql` extra."""

import tempfile
import warnings
from pathlib import Path

from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.storage.sqa_store.db import create_all_tables, get_engine, init_engine_and_session_factory

import causal_botorch as cb
from causal_botorch.ax import attach_samples, campaign_from_client, complete_trial_with_samples, configure_client

system = cb.LinearGaussianSystem.random(4, seed=0)  # stands in for the lab


def start(storage):
    """Create the tables and the experiment, and hand out the first trials."""
    init_engine_and_session_factory(url=storage.url, force_init=True)
    create_all_tables(get_engine())
    client = Client(storage_config=storage)
    problem = cb.Problem(system.graph, target=system.mean({"x1": 0.8}), n_samples=20)
    configure_client(client, problem, seed=0, name="steering")
    attach_samples(client, {}, system.sample({}, 40))
    return client.get_next_trials(max_trials=2)


def resume(storage, open_trials):
    """Record the results and hand out more trials. Each call could be a new process."""
    client = Client.load_from_database("steering", storage_config=storage)
    for index, setting in open_trials.items():
        complete_trial_with_samples(client, index, system.sample(setting, 20))
    print(campaign_from_client(client).recommend())
    return client.get_next_trials(max_trials=2)


with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
    # SQLAlchemy remarks on the caching of Ax's column types.
    warnings.filterwarnings("ignore", "TypeDecorator JSONEncoded")
    storage = StorageConfig(url=f"sqlite:///{Path(folder) / 'experiments.db'}")
    trials = start(storage)
    for _ in range(2):
        trials = resume(storage, trials)
    get_engine().dispose()
