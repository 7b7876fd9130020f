"""Run commands in this process, in a copy of the example screen."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest

import causal_botorch as cb
from causal_botorch import cli

SCREEN = Path(__file__).parents[2] / "examples" / "screen"
FILES = {"--graph": "edges.csv", "--data": "samples.csv", "--levers": "levers.csv", "--target": "target.csv"}


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


class Lab:
    def __init__(self, capsys):
        self._capsys = capsys

    def run(self, *arguments):
        with pytest.raises(SystemExit) as stop:
            cli.main(list(map(str, arguments)))
        return Result(stop.value.code, *self._capsys.readouterr())

    def suggest(self, *arguments, without=()):
        files = [part for pair in FILES.items() if pair[0] not in (*without, *arguments) for part in pair]
        return self.run("suggest", "--seed", 0, *files, *arguments)

    @staticmethod
    def files():
        return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}

    @staticmethod
    def edit(change, name="samples.csv"):
        change(pd.read_csv(name)).to_csv(name, index=False)


@pytest.fixture(name="lab")
def lab_fixture(tmp_path, monkeypatch, capsys):
    shutil.copytree(SCREEN, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.chdir(tmp_path)
    return Lab(capsys)


def assert_matches(result, problem, groups, q=1, **options):
    """The command's JSON is exactly what the Python API gives."""
    campaign = cb.Campaign(problem, seed=0, **options)
    for setting, rows, *block in groups:
        campaign.observe(setting, rows, block=block[0] if block else None)
    best = campaign.recommend()
    assert result["n_samples"] == campaign.n_samples
    assert result["suggestions"] == campaign.suggest(q)
    assert result["recommendation"]["setting"] == best.setting
    assert result["recommendation"]["expected_distance"] == best.expected_distance
