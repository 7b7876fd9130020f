"""The command's report of the example's reaction, in a browser, beside the sheet that it was made from."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from causal_botorch.cli import app

EXAMPLE = Path(__file__).parents[2] / "examples" / "reaction"
QUESTIONS = ["What do I run next?", "What is best so far?", "Can I trust it?", "Why does it work?"]


@pytest.mark.slow
def test_the_runs_have_the_sheets_numbers_and_no_table_is_cut(browse, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLE, tmp_path / "lab"))
    runs = pd.read_csv("runs.csv")
    # The best run moves to the end, behind the failed one and one that is only planned.
    planned = runs.iloc[[0]].drop(columns=["yield", "exotherm"])
    pd.concat([runs.drop(index=4), planned, runs.iloc[[4]]]).to_csv("runs.csv", index=False)
    arguments = "--graph edges.csv --data runs.csv --target target.csv --levers levers.csv --mechanisms linear"
    arguments += " --constraint amine+base+water==1 --formula profit=2*yield-30*amine-temperature/10"
    arguments += " --context humidity=55 --batch 2 --seed 0 --out next.csv --report report.html"
    app(["suggest", *arguments.split()], standalone_mode=False)

    phone, tablet, desk = browse(Path("report.html").read_text(encoding="utf-8"), 390, 600, 1280)
    for facts in (phone, tablet, desk):
        assert facts["questions"] == QUESTIONS
        assert facts["overflow"] == 0 and facts["cut"] == []
        assert facts["tables"] == desk["tables"]
    assert "next.csv: fill it in" in phone["text"].partition(QUESTIONS[1])[0]
    assert "is run 25, with profit at 135. Failed: run 9." in phone["textUnopened"]
    measured = {row["variable"]: row["run 25, measured"] for row in phone["tables"]["target"]}
    assert measured == {"yield": "79.5", "exotherm": "11.5", "profit": "135"}
    assert [row["run 25"] for row in phone["tables"]["inputs"]] == ["MeCN", "0.4", "0.11", "0.49", "120", "59"]
    for row, in_sheet in zip(phone["tables"]["suggestions"], pd.read_csv("next.csv").itertuples(), strict=True):
        assert row["solvent"] == in_sheet.solvent and float(row["amine"]) == pytest.approx(in_sheet.amine, abs=1e-4)
