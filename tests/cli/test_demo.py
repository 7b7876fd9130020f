import numpy as np
import pytest
from typer.testing import CliRunner

from causal_botorch.cli import app


def test_the_demo_prints_both_methods_and_the_hidden_shifts():
    result = CliRunner().invoke(app, ["demo", "--experiments", "5", "--systems", "1"], catch_exceptions=False)
    lines = [line.split() for line in result.stdout.splitlines()]
    assert ["experiments", "CIV", "random"] in lines
    assert "100%" in result.stderr
    distances = np.array([line for line in lines if len(line) == 3 and line[0].isdigit()], dtype=float)
    assert distances[:, 0].tolist() == [0, 1, 2, 3, 4, 5]
    assert distances[0, 1] == distances[0, 2]
    assert distances[-1, 1] < distances[0, 1]
    shifts = np.array([line[1:] for line in lines if len(line) == 4 and line[0].startswith("x")], dtype=float)
    assert np.count_nonzero(shifts[:, 0]) == 10
    assert np.linalg.norm(shifts[:, 0]) == pytest.approx(5, abs=0.01)
    assert np.linalg.norm(shifts, axis=0).max() < 5.01


def test_the_demo_refuses_no_experiments():
    assert CliRunner().invoke(app, ["demo", "--experiments", "0"]).exit_code == 2
