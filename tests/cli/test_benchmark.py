import pandas as pd
import pytest

import causal_botorch as cb
from causal_botorch.benchmark import Results, load
from causal_botorch.cli import main

SMALL = ["--systems", "2", "--runs", "1", "--steps", "2", "--workers", "1"]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as exit:
            main(["benchmark", *arguments])
        captured = capsys.readouterr()
        return exit.value.code, captured.out + captured.err

    return call


@pytest.mark.slow
def test_a_run_writes_its_tables_and_figures_and_reports_failures(command, tmp_path):
    status, text = command("--methods", "auto,paper-civ,bandit,limit", *SMALL)
    folder = tmp_path / "benchmark-default"
    assert status == 1 and "2 replications FAILED" in text and "This method needs a Pool" in text
    assert "relative distance after 2 experiments" in text and "8/8" in text
    assert f"{load(folder).summary()['mean'][0]:.3g} [" in text
    assert {path.stem for path in folder.glob("*.png")} == {"distance", "spread", "shift_error", "time"}
    assert set(pd.read_csv(folder / "summary.csv")["measure"]) == {"relative_distance", "shift_error", "seconds"}
    status, text = command("--methods", "auto", *SMALL)
    assert status == 2 and "other settings" in text


def test_a_users_own_recording(command, tmp_path, monkeypatch):
    monkeypatch.setattr(Results, "figures", lambda self: {})
    system = cb.LinearGaussianSystem.random(2, seed=0)
    settings = {"control": {}, "one": {"x0": 5}, "two": {"x1": 5}}
    tables = [system.sample(setting, 100).assign(condition=name) for name, setting in settings.items()]
    pd.concat(tables).to_csv(tmp_path / "samples.csv", index=False)
    (tmp_path / "levers.csv").write_text("lever,variable,shift\none,x0,5\ntwo,x1,5\n")
    status, _ = command("replay", "--recording", ".", "--methods", "bandit", "--out", "out", *SMALL)
    assert status == 0 and load("out").summary()["mean"].tolist() == [1]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--list"], 0, "complete30_scattered"),
        (["fig-5"], 2, "Did you mean 'fig5'"),
        (["--cases", "sachs"], 2, "unknown case"),
        (["--runs", "0"], 2, "runs must be a positive"),
        (["replay", "--data", "."], 2, "has no sachs"),
        (["--recording", "."], 2, "goes with the suites"),
    ],
)
def test_answers_that_write_nothing(command, tmp_path, arguments, status, message):
    code, text = command(*arguments)
    assert code == status and message in text and not any(tmp_path.iterdir())
