import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import causal_botorch as cb
from causal_botorch import cli
from causal_botorch.acquisition.table import BUILT_IN

from .running import lab_fixture  # noqa: F401

COMMANDS = typer.main.get_command(cli.app).commands


@pytest.mark.slow
def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "causal_botorch", "suggest", "--help"]
    result = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported and not imported & {"torch", "pandas", "matplotlib"}
    assert "edges.csv" in result.stdout


def test_version(lab):
    assert lab.run("--version").out == f"causal-botorch {cb.__version__}\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "written"), [("suggest", {"next.csv", "report.html"}), ("learn-graph", {"learned.csv"})]
)
def test_the_example_in_the_help_runs(lab, name, written):
    before = lab.files()
    result = lab.run(*shlex.split(COMMANDS[name].help.partition("causal-botorch")[2].replace("\\\n", " ")))
    assert result.status == 0, result.err
    assert lab.files().keys() - before.keys() == written
    assert "48 samples from samples.csv" in result.out


@pytest.mark.parametrize("name", ["suggest", "learn-graph"])
def test_every_option_is_in_the_manual(name):
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    assert {option for parameter in COMMANDS[name].params for option in parameter.opts} <= set(
        re.findall(r"--[a-z-]+", manual)
    )


def test_the_help_names_every_acquisition():
    [option] = [parameter for parameter in COMMANDS["suggest"].params if parameter.name == "acquisition"]
    assert set(re.findall(r"[\w-]+", option.help)) - {"or"} == set(BUILT_IN)
