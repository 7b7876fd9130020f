"""Tables of runs, and a campaign in a file."""

import json
import os
from datetime import date
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb

from .. import process

FIXTURE = Path(__file__).parent / "fixtures" / "campaign_v3.json"


def rich_runs():
    runs = process.runs(9).assign(block=["week 1"] * 9, failed=None, y_sem=np.nan, notes="fine")
    runs.loc[2, ["failed", "y", "z"]] = ["yes", np.nan, np.nan]
    runs.loc[3, "y_sem"] = 0.25
    return runs


def rich_campaign():
    """It uses every field of format 3."""
    mechanisms = {"y": cb.GP(None, outliers=False), "z": cb.Formula("heat / 100")}
    target = {"y": cb.Maximize(), "z": [cb.Minimize(0.5), cb.AtMost(1.25)]}
    campaign = cb.Campaign(process.problem(target=target, mechanisms=mechanisms, safety=0.8, pareto=True), "ei", seed=7)
    campaign.observe_table(rich_runs().drop(columns="z"))
    return campaign


def campaign_of_format_4():
    """It uses every field that format 4 adds. `python -m tests.campaign.test_keeping FILE` saves it."""
    inputs = ["solver", "momentum", "epochs"]
    graph = nx.DiGraph((name, metric) for name in inputs for metric in ("loss", "seconds"))
    box = cb.Box(
        {"momentum": 0.5, "epochs": 1},
        {"momentum": 1, "epochs": 9},
        choices={"solver": ["sgd", "adam"]},
        constraints=["momentum * epochs <= 8"],
        when={"momentum": {"solver": ["sgd"]}},
    )
    options = {"cost": "seconds", "trust_graph": True, "fidelity": {"epochs": 9}}
    campaign = cb.Campaign(cb.Problem(graph, {"loss": cb.Minimize()}, inputs, box, **options), seed=7)
    runs = {"solver": ["sgd", "sgd", "adam"], "momentum": [2 / 3, 1, None], "epochs": [3, 8, 9]}
    runs |= {"loss": [1 / 7, None, 0.1], "seconds": [4, None, 11], "failed": [False, True, False]}
    campaign.observe_table(pd.DataFrame(runs).assign(block=date(2024, 2, 29)))
    return campaign


def content(campaign):
    seen = [(one.setting, one.rows, one.n_samples, one.block, one.sem) for one in campaign.dataset.observations]
    data = [[getattr(part, "tolist", lambda part=part: part)() for part in one] for one in seen]
    failures = [setting.tolist() for setting in campaign.dataset.failures]
    return campaign.problem, campaign.problem.mechanisms, repr([campaign.acquisition, campaign.seed, data, failures])


def test_a_table_is_its_rows_one_by_one():
    whole, single = cb.Campaign(process.problem(), seed=0), cb.Campaign(process.problem(), seed=0)
    whole.observe_table(rich_runs())
    for label, run in enumerate(rich_runs().to_dict("records")):
        setting = {name: run[name] for name in [*process.LEVERS, "humidity"]}
        if label == 2:
            single.observe_failure(setting)
        else:
            single.observe(setting, {"y": run["y"], "z": run["z"]}, block="week 1", sem={"y": run["y_sem"]})
    assert content(whole) == content(single) and whole.observations[0][0]["solvent"] == "THF"


def test_a_table_gives_one_warning_of_a_kind():
    runs, campaign = process.runs(12).assign(y_sme=0.1), cb.Campaign(process.problem())
    runs.loc[:3, "z"] = runs.loc[[5, 6], "humidity"] = runs.loc[[8, 9], ["y", "z"]] = np.nan
    with pytest.warns(cb.CausalBotorchWarning) as caught:
        campaign.observe_table(runs)
    beginnings = [
        "The column 'y_sme' was not read",
        "Row 8, 9 has no result",
        "A setting has no value of the context",
        "4 of 20 values",
    ]
    assert [str(one.message)[: len(text)] for one, text in zip(caught, beginnings, strict=True)] == beginnings
    assert campaign.observations[5][0]["humidity"] == pytest.approx(runs["humidity"].drop([8, 9]).mean())


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("solvent", "DMF", "'DMF' is none"),
        ("y", "n.d.", "'n.d.'"),
        ("heat", np.inf, "finite"),
        ("failed", "perhaps", "yes, no or empty"),
        ("y_sem", -1, "negative"),
    ],
)
def test_a_bad_row_is_named_and_adds_nothing(column, cell, cause):
    runs, campaign = rich_runs().astype(object).set_axis(list("ABCDEFGHI")), cb.Campaign(process.problem())
    runs.loc["F", column] = cell
    with pytest.raises(cb.InputError, match=f"Row 'F' of runs is bad.*{cause}"):
        campaign.observe_table(runs)
    assert campaign.n_samples == 0 and not campaign.dataset.failures


@pytest.mark.slow
def test_a_loaded_campaign_goes_on_as_the_saved_one(tmp_path):
    campaign = rich_campaign()
    campaign.save(tmp_path / "campaign.json")
    json.loads((tmp_path / "campaign.json").read_text(), parse_constant=pytest.fail)
    loaded = cb.Campaign.load(tmp_path / "campaign.json")
    assert content(loaded) == content(campaign) and loaded.recommend().setting == campaign.recommend().setting


def test_a_file_of_format_3_opens_whole():
    assert content(cb.Campaign.load(FIXTURE)) == content(rich_campaign())


def test_a_file_of_format_4_opens_whole():
    loaded, expected = cb.Campaign.load(FIXTURE.with_name("campaign_v4.json")), campaign_of_format_4()
    assert content(loaded) == content(expected) and loaded.table().equals(expected.table())


def test_a_save_that_is_cut_off_leaves_the_previous_file(tmp_path, monkeypatch):
    path = tmp_path / "campaign.json"
    cb.Campaign(process.problem(), seed=1).save(path)

    def killed(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", killed)
    with pytest.raises(KeyboardInterrupt):
        rich_campaign().save(path)
    assert cb.Campaign.load(path).seed == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[: len(text) // 2], "not whole JSON"),
        (lambda text: "[]", "not a saved campaign"),
        (lambda text: text.replace('"version": 3', '"version": 5'), "format version 5.*Upgrade"),
        (lambda text: text.replace('"failures"', '"other"'), "damaged"),
        (lambda text: text.replace('"rows": [[', '"rows": [[1, '), "damaged"),
        (lambda text: text.replace("heat / 100", "exit()"), "cannot be opened.*formula"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, change, cause):
    (tmp_path / "bad.json").write_text(change(FIXTURE.read_text()))
    with pytest.raises(cb.InputError, match=cause):
        cb.Campaign.load(tmp_path / "bad.json")


def test_code_cannot_be_saved_and_is_named(tmp_path):
    def make_model(X, Y, Yvar):
        raise AssertionError

    with pytest.raises(cb.InputError, match="mechanism of 'y' cannot be stored: 'make_model'"):
        cb.Campaign(process.problem(mechanisms={"y": make_model})).save(tmp_path / "campaign.json")
    assert not list(tmp_path.iterdir())


if __name__ == "__main__":
    import sys

    campaign_of_format_4().save(sys.argv[1])
