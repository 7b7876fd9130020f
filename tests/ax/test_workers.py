import subprocess
import sys
from pathlib import Path

import pytest
from ax.api.client import Client
from ax.storage.sqa_store.db import get_engine

import causal_botorch as cb
from causal_botorch.ax import campaign_from_client, causal_generation_strategy, load_client

from . import cases, lab

pytestmark = [lab.quiet_ax, lab.quiet_sql]

WORKER = """
import sys
from ax.api.configs import StorageConfig
from causal_botorch.ax import complete_trial_with_samples, load_client
from tests.ax import lab

storage, (first, *others) = StorageConfig(url=sys.argv[1]), map(int, sys.argv[2:])
client = load_client("x", storage)
print(flush=True)
sys.stdin.readline()
complete_trial_with_samples(client, first, lab.measure({}, seed=first), raw_data={"cost": 1.0, f"own{first}": 2.0})
for index in others:
    complete_trial_with_samples(load_client("x", storage), index, lab.measure({}, seed=index))
"""


@pytest.mark.slow
def test_processes_on_one_database_keep_each_others_trials(tmp_path):
    client = Client(storage := cases.database(tmp_path / "x.db"))
    client.configure_experiment(lab.ranges(dict.fromkeys("ABC", (-1.0, 1.0))), name="x")
    client.configure_optimization("-distance")
    client.set_generation_strategy(causal_generation_strategy(lab.problem(), "random", seed=0))
    client.get_next_trials(8)
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": Path(__file__).parents[2]}
    command = [sys.executable, "-W", "ignore", "-c", WORKER, storage.url]
    workers = [subprocess.Popen([*command, *trials], **options) for trials in ("0246", "1357")]
    # Both have loaded the experiment before either writes to it.
    for worker in workers:
        worker.stdout.readline()
    for worker in workers:
        print(file=worker.stdin, flush=True)
    assert [(worker.communicate(), worker.returncode)[1] for worker in workers] == [0, 0]
    client = Client.load_from_database("x", storage)
    assert [rows.to_numpy().tolist() for _, rows in campaign_from_client(client).observations] == [
        lab.measure({}, seed=index).to_numpy().tolist() for index in range(8)
    ]
    table = client.summarize()
    assert table[["distance", "mean_A", "cost", "own0", "own1"]].count().tolist() == [8, 8, 2, 1, 1]
    with pytest.raises(cb.InputError, match="has no experiment 'y'"):
        load_client("y", storage)
    get_engine().dispose()
