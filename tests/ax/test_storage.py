import json
import shutil
import subprocess
import sys
import warnings
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ax.api.client import Client
from ax.storage.sqa_store.db import get_engine

import causal_botorch as cb
from causal_botorch.ax import campaign_from_client, causal_generation_strategy, configure_client, save_client
from causal_botorch.ax.client import spec_of
from causal_botorch.campaign.codec import decode, encode
from causal_botorch.spaces.continuous import Restricted

from . import cases, lab

pytestmark = [pytest.mark.slow, lab.quiet_ax, lab.quiet_sql]
FIXTURES = Path(__file__).parent / "fixtures"

RELOAD = """
import json, os, sys
from pathlib import Path
from tests.ax.cases import Client, database, save_client, verdicts

folder = Path(sys.argv[1])
storage, found = database(folder / "copy.db"), {}
for name in sys.argv[2:]:
    clients = Client.load_from_json_file(folder / f"{name}.json"), Client.load_from_database(name, storage)
    found[name] = [verdicts(client) for client in clients]
print(json.dumps(found), flush=True)

# Die in the middle of a save, with the file open for writing and no clean-up.
Client._to_json_snapshot = lambda self: os._exit(9)
save_client(clients[0], folder / "own.json")
"""


def test_a_new_process_goes_on_exactly_as_the_old_one_and_a_killed_save_loses_nothing(tmp_path):
    clients = cases.save_all(tmp_path, [*cases.VERSION_1, "curved", "screen"], seed=None)
    shutil.copy(tmp_path / "experiments.db", tmp_path / "copy.db")
    before = (tmp_path / "own.json").read_bytes()
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", RELOAD, tmp_path, *clients], capture_output=True, text=True, cwd=root)
    assert run.returncode == 9, run.stderr
    assert (tmp_path / "own.json").read_bytes() == before
    assert list(tmp_path.glob(".*"))
    save_client(Client.load_from_json_file(tmp_path / "own.json"), tmp_path / "own.json")
    assert not list(tmp_path.glob(".*"))
    found = json.loads(run.stdout)
    for name, client in clients.items():
        assert found[name] == [cases.verdicts(client)] * 2, name
        json.loads((tmp_path / f"{name}.json").read_text(), parse_constant=pytest.fail)
    get_engine().dispose()


@pytest.mark.parametrize(
    ("version", "name"),
    [(f"v{number}", name) for number in (1, 2, 3, 4) for name in getattr(cases, f"VERSION_{number}")],
)
def test_files_of_each_format_version_open_whole(version, name, tmp_path):
    storage = cases.database(shutil.copy(FIXTURES / version / "experiments.db", tmp_path))
    problem, acquisition, prior, _ = cases.CASES[name]
    if name == "own":
        bounds = {"A": (-0.5, 2.0), "B": (-0.5, 2.0), "C": (0.0, 0.0)}
        space = Restricted(cb.Ball(), bounds=bounds, constraints=(({"A": 1.0, "B": 1.0}, 0.5),))
        problem = cb.Problem(problem.graph, problem.target, space=space, n_samples=2, intercept=False)
    for client in (
        Client.load_from_json_file(FIXTURES / version / f"{name}.json"),
        Client.load_from_database(name, storage),
    ):
        # The one gap is in a variable that has a formula, or in a metric that no graph asks for.
        with (
            nullcontext()
            if name in ("process", "no_graph")
            else pytest.warns(cb.CausalBotorchWarning, match="Trial 0: 1 of 18")
        ):
            campaign = campaign_from_client(client)
        # Ax's steps restrict the space once more.
        found = (
            replace(campaign.problem, space=spec_of(client).problem.space)
            if name in ("limits", "process")
            else campaign.problem
        )
        assert (found, campaign.acquisition, campaign.prior) == (problem, acquisition, prior)
        assert campaign.seed == 5
        assert campaign.problem.mechanisms == ("linear" if version == "v1" else problem.mechanisms)
        (setting, control), (_, first), (_, second) = campaign.observations
        assert setting == cases.start(name)
        np.testing.assert_array_equal(control, cases.samples(name, cases.CONTROL_ROWS))
        np.testing.assert_array_equal(first, cases.samples(name, cases.TRIAL_ROWS))
        np.testing.assert_allclose(second, [[1 / 3, 2 / 3, -1 / 7]] if name == "own" else first, rtol=1e-9)
        assert client.summarize()["trial_status"].tolist() == ["COMPLETED"] * 3 + ["FAILED", "RUNNING"]
        assert campaign.dataset.observations[0].block == cases.BLOCKS.get(name)
        if name in cases.BLOCKS:
            warnings.filterwarnings("ignore", "The block None has no control")
        assert list(client.get_next_trials(1)) == [5]
    get_engine().dispose()


def test_a_database_refuses_what_it_cannot_store_before_anything_is_written(storage, tmp_path):
    def factory(model, target):
        return cb.CIV(model, target)

    client = Client(storage_config=storage)
    with pytest.raises(cb.InputError, match="register_acquisition"):
        configure_client(client, lab.problem(), factory, name="x")
    with pytest.raises(cb.InputError, match="needs a name"):
        configure_client(client, lab.problem())
    configure_client(client, lab.problem(), "civ", name="x")
    with pytest.raises(cb.InputError, match="has an experiment 'x' already"):
        configure_client(Client(storage_config=storage), lab.problem(), name="x")
    with pytest.raises(cb.InputError, match="register_acquisition"):
        client.set_generation_strategy(causal_generation_strategy(lab.problem(), factory))
    with pytest.raises(cb.InputError, match="register_acquisition"):
        lab.ask(client)
    assert campaign_from_client(Client.load_from_database("x", storage)).acquisition == "civ"
    client.save_to_json_file(tmp_path / "x.json")
    assert (tmp_path / "x.json").stat().st_size


def test_a_strategy_that_replaces_another_is_the_one_that_loads(storage, tmp_path):
    client = Client(storage_config=storage)
    configure_client(client, lab.problem(), "civ", name="x")
    lab.step(client)
    client.set_generation_strategy(causal_generation_strategy(lab.problem(), "greedy"))
    save_client(client, tmp_path / "x.json")
    for loaded in Client.load_from_database("x", storage), Client.load_from_json_file(tmp_path / "x.json"):
        campaign = campaign_from_client(loaded)
        assert (campaign.acquisition, campaign.n_samples) == ("greedy", 4)


def test_a_restricted_space_and_numpy_names_are_plain_data():
    space = Restricted(cb.Ball(), bounds={np.int64(1): (0.0, 0.5)}, constraints=(({1: 2.0}, 0.5),))
    problem, lost = lab.problem(levers={np.int64(1): {"A": 1.0}}, space=space), []
    assert decode(json.loads(json.dumps(encode(problem, lost)))) == problem
    assert not lost
