"""A campaign's file in the hands of several people, and of an editor."""

import json
import threading

import networkx as nx
import pandas as pd
import pytest

import causal_botorch as cb

SPACE = cb.Box({"x": 0}, {"x": 1}, choices={"s": ["a", "b", "c"], "t": ["on", "off"]})
PROBLEM = cb.Problem(nx.DiGraph([("x", "y"), ("s", "y"), ("t", "y")]), {"y": cb.Maximize()}, ["x", "s", "t"], SPACE)


def setting(x):
    return {"x": x, "s": "a", "t": "on"}


@pytest.fixture
def path(tmp_path):
    campaign = cb.Campaign(PROBLEM, seed=0)
    runs = pd.DataFrame(map(setting, [0.1, 0.2, 0.3])).assign(y=[1, "failed", 3], block=["p", "q", "q"])
    campaign.observe_table(runs)
    campaign.save(tmp_path / "campaign.json")
    return tmp_path / "campaign.json"


def saved_x(path):
    return cb.Campaign.load(path).table()["x"].tolist()


def test_failures_keep_their_place_and_their_block(path):
    table = cb.Campaign.load(path).table()
    assert table["failed"].tolist() == [False, True, False] and table["block"].tolist() == ["p", "q", "q"]


@pytest.mark.parametrize(
    "add", [lambda c: c.observe(setting(0.4), {"y": 4}), lambda c: c.observe_failure(setting(0.4))]
)
def test_a_save_does_not_undo_the_runs_that_someone_else_added(path, add):
    first, second = cb.Campaign.load(path), cb.Campaign.load(path)
    add(first)
    first.save(path)
    second.observe(setting(0.5), {"y": 5})
    with pytest.raises(cb.InputError, match="1 are new, and 0 are gone"):
        second.save(path.parent / ".." / path.parent.name / path.name)
    assert saved_x(path) == [0.1, 0.2, 0.3, 0.4] and list(path.parent.iterdir()) == [path]

    merged = cb.Campaign.load(path)
    merged.observe_table(second.table()[3:])
    merged.save(path)
    merged.save(path)
    assert saved_x(path) == [0.1, 0.2, 0.3, 0.4, 0.5]
    second.save(path, overwrite=True)
    assert saved_x(path) == [0.1, 0.2, 0.3, 0.5] and list(path.parent.iterdir()) == [path]


def test_a_run_that_someone_dropped_is_kept_in_a_copy_and_does_not_come_back(path):
    stale, corrected = cb.Campaign.load(path), cb.Campaign(PROBLEM)
    corrected.observe_table(stale.table().drop(index=0))
    with pytest.warns(cb.CausalBotorchWarning, match=r"had runs that this campaign lacks \(1\).*campaign.json.bak"):
        corrected.save(path)
    assert saved_x(f"{path}.bak") == [0.1, 0.2, 0.3]
    with pytest.raises(cb.InputError, match="0 are new, and 1 are gone"):
        stale.save(path)


def test_another_campaign_with_all_the_runs_saves_in_silence(path):
    longer = cb.Campaign(PROBLEM, dataset=cb.Campaign.load(path).dataset)
    longer.observe(setting(0.4), {"y": 4})
    longer.save(path)
    assert saved_x(path) == [0.1, 0.2, 0.3, 0.4]


def test_of_writers_at_the_same_moment_only_one_succeeds(path):
    campaigns = [cb.Campaign.load(path) for _ in range(4)]
    start = threading.Barrier(len(campaigns))
    winners = []

    def write(campaign):
        start.wait()
        try:
            campaign.save(path)
        except cb.InputError:
            return
        winners.append(campaign)

    for number, campaign in enumerate(campaigns):
        campaign.observe(setting(0.5), {"y": number})
    threads = [threading.Thread(target=write, args=[campaign]) for campaign in campaigns]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    [winner] = winners
    assert cb.Campaign.load(path).table().equals(winner.table())


def edited(path, **changes):
    content = json.loads(path.read_text())
    content["observations"][0] |= changes
    path.write_text(json.dumps(content))
    return path


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rows": [[10**400]]}, "damaged"),
        ({"rows": [["1.5"]]}, "no number"),
        ({"rows": []}, "damaged"),
        ({"n_samples": 10**400}, "too large"),
        ({"n_samples": 1e300}, "at most"),
        ({"sem": [-1.0]}, "Observation 0 is bad. sem must not be negative"),
        ({"sem": [1.0], "rows": [[1], [2]]}, "only a single row"),
        ({"setting": [0.5, 1, 1, 1, 0]}, "one of the choices of 's'"),
        ({"setting": [0.5, 0.5, 0.5, 0, 0]}, "one of the choices of 's'"),
        ({"setting": [0.5, 1, 0, 0, 7]}, "one of the choices of 't'"),
        ({"setting": [True, 1, 0, 0, 0]}, "no number"),
    ],
)
def test_a_run_that_was_edited_into_nonsense_is_refused(path, changes, cause):
    with pytest.raises(cb.InputError, match=cause):
        cb.Campaign.load(edited(path, **changes))


@pytest.mark.parametrize(
    ("values", "doubt"), [([0.5, 0, 0, 0, 0], "no option of 's'"), ([50, 1, 0, 0, 0], "'x' was run at 50")]
)
def test_a_run_that_observe_would_warn_of_opens_with_a_warning(path, values, doubt):
    with pytest.warns(cb.CausalBotorchWarning, match=doubt):
        cb.Campaign.load(edited(path, setting=values))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('{"tuple": ["on", "off"]}', '{"tuple": ["off", "on"]}', "other columns or options"),
        ('"failures":', '"observations": [], "failures":', "'observations' twice"),
        ('"edges": [[0, 1]', '"edges": [[0, -1]', "damaged"),
    ],
)
def test_an_edit_that_would_change_what_the_runs_mean_is_refused(path, old, new, cause):
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(cb.InputError, match=cause):
        cb.Campaign.load(path)
