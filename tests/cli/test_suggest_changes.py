"""Tables of changes from the control, as screens are published."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from causal_botorch import cli

from .running import lab_fixture  # noqa: F401

GENES = [f"G{letter}" for letter in "ABCDEFGH"]


def write_changes(size):
    """Three measured genes and one more are perturbed, and one pair. The target is what GF would give."""
    own = pd.DataFrame(size * np.eye(8), GENES, GENES)
    table = own[:3].reindex([*GENES[:3], "HIDDEN"], fill_value=0.0)
    table.loc["GA+GB"] = own.loc["GA"] + own.loc["GB"]
    table += np.random.default_rng(0).normal(0, 0.1, table.shape)
    table.round(3).to_csv("changes.csv")
    own.loc["GF"].rename("value").to_csv("target.csv", index_label="variable")
    Path("edges.csv").write_text("source,target\n" + "".join(f"{gene},\n" for gene in GENES))


def suggest(lab, *options):
    return lab.suggest("--json", "--data", "changes.csv", *options, without=["--levers"])


@pytest.mark.slow
@pytest.mark.parametrize(("option", "size"), [("--activations", 3.0), ("--knockouts", -2.0)])
def test_levers_are_sized_by_the_tried_ones_and_the_sheet_can_be_appended(lab, option, size):
    write_changes(size)
    result = suggest(lab, option, "--out", "next.csv").json
    best = result["recommendation"]
    means = pd.DataFrame(best["means"]).set_index("variable")
    assert best["setting"] == {"GF": 1} and means["mean"]["GF"] == pytest.approx(size, rel=0.2)
    assert means["control"].abs().max() < 0.15
    assert {action["action"] for action in best["actions"]} == {*GENES, "HIDDEN", "GA+GB"}
    assert not any("control" in text or option in text for text in result["warnings"])
    sheet = pd.read_csv("next.csv").fillna(0.25)
    Path("changes.csv").write_text(Path("changes.csv").read_text() + sheet.to_csv(index=False))
    assert suggest(lab, option).json["n_samples"] == result["n_samples"] + 1


def test_mistakes(lab):
    write_changes(3.0)
    assert any("Is this a screen of --activations?" in text for text in suggest(lab, "--knockouts").json["warnings"])
    assert "not both" in suggest(lab, "--knockouts", "--activations").err
    assert "needs control rows" in suggest(lab, "--activations", "--no-changes", "--skip-unknown").err


def test_knockouts_of_centred_values_get_a_warning_and_a_measured_size(lab):
    table = pd.read_csv("samples.csv").drop(columns="plate")
    conditions = table.pop("condition").str.removeprefix("ko_")
    scores = (table - table.mean()) / table.std()
    scores.assign(condition=conditions).to_csv("changes.csv", index=False)
    means = scores.groupby(conditions).mean()
    fall = np.median([means[gene]["control"] - means[gene][gene] for gene in means.index.drop("control")])
    result = suggest(lab, "--knockouts").json
    assert any("lie about zero" in text for text in result["warnings"])
    assert any(f"lowers it by {fall:.3g}" in text for text in result["notes"])


def test_the_option_that_an_error_suggests_works_as_typed(lab):
    table = pd.read_csv("samples.csv")
    table.rename(columns={"condition": ""}).to_csv("samples.csv", index=False)
    refused = lab.suggest()
    assert refused.status == 2 and "every row would be read as a control" in refused.err
    typed = shlex.split(re.search(r"If it does, give (.*?)\. If", refused.err)[1])
    assert "24 of the control, and 24 under 3 settings" in lab.suggest(*typed).out


def test_pairs_show_progress_and_explain_a_distance_that_the_predictions_do_not_have(lab, monkeypatch):
    monkeypatch.setattr(cli.suggest, "_MANY_ACTIONS", 45)
    write_changes(3.0)
    lab.edit(lambda table: table.assign(value=table["value"] + [0, 0, 0, 0, 3, 0, 0.8, -0.8]), "target.csv")
    result = suggest(lab, "--activations", "--max-active", 2)
    best = result.json["recommendation"]
    means = pd.DataFrame(best["means"]).set_index("variable")["mean"]
    predicted = np.linalg.norm(means - pd.Series(result.json["target"]))
    assert best["setting"] == {"GE": 1, "GF": 1} and best["distance"] < predicted / 2
    assert any("more hopeful than the predicted means" in text for text in result.json["notes"])
    assert "Weighing 45 actions" in result.err
