import re
import shlex
from pathlib import Path
from types import SimpleNamespace

import pytest

import causal_botorch as cb
from causal_botorch.benchmark import get_suite
from causal_botorch.benchmark.harness.task import Streams
from causal_botorch.benchmark.tasks.timings import waits


def test_each_wait_is_over_the_same_wait_of_stock_ax(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setitem(waits.cpu_timed.keywords, "clock", lambda: clock.now)

    def taking(trial, recommendations, prediction):
        def spend(seconds):
            clock.now += seconds

        return lambda task, seed: SimpleNamespace(
            suggest=lambda: spend(trial) or waits.sobol_settings(task, 1, seed),
            observe=lambda parameters, result: spend(trial),
            recommend=lambda: spend(recommendations.pop(0)),
            client=SimpleNamespace(get_best_parameterization=lambda: spend(1000)),
            predict=lambda settings: spend(prediction * len(settings)),
        )

    monkeypatch.setattr(waits, "OneLine", taking(1, [4, 1], 3))
    monkeypatch.setattr(waits, "StockAx", taking(2, [8, 10], 1))
    (row,) = waits.AxWaits(3, ("auto",), "two-limits").play(None, 1, Streams(0, 0, 0))
    names = ("", "recommend_", "again_", "predict_")
    assert [row[f"{name}seconds"] for name in names] == [10, 4, 1, 300]
    assert [row[f"{name}times_stock"] for name in names] == pytest.approx([0.5, 0.5, 0.1, 3])


@pytest.mark.filterwarnings("ignore")
def test_a_suggestion_is_timed_beside_many_running_trials_and_beside_two(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setitem(waits.cpu_timed.keywords, "clock", lambda: clock.now)

    def suggest(optimizer):
        experiment = optimizer.client._experiment
        assert experiment.is_moo_problem and len(experiment.completed_trials) == 3
        clock.now += len(experiment.running_trial_indices)

    monkeypatch.setattr(waits.OneLine, "suggest", suggest)
    (row,) = waits.RunningTrials(5, ("auto",), completed=3).play(None, 1, Streams(0, 0, 0))
    assert (row["seconds"], row["times_two_running"]) == (5, 2.5)


def test_the_timed_command_is_the_documented_one(monkeypatch):
    page = (waits.REACTION.parents[1] / "docs" / "command-line.md").read_text(encoding="utf-8")
    words = shlex.split(re.search(r"### A process.*?suggest (.*?)```", page, re.DOTALL)[1].replace("\\\n", ""))
    given = []
    monkeypatch.setattr(waits, "timed_command", lambda command, *options: (given.extend(options) or {}, b""))
    waits.CASES["waits-reaction"][0].play(None, 1, Streams(0, 0, 0))
    pairs = (option.split("=", 1) for option in given)
    options = {option: Path(value).name if Path(value).is_absolute() else value for option, value in pairs}
    assert options == dict(zip(words[::2], words[1::2], strict=True))


def test_without_the_examples_their_command_is_left_out(monkeypatch, tmp_path):
    monkeypatch.setattr(waits, "REACTION", tmp_path / "absent")
    with pytest.warns(cb.CausalBotorchWarning, match="only a clone"):
        assert "waits-reaction" not in get_suite("speed").cases


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_hand_written_step_runs_on_both_models():
    (row,) = waits.HandWrittenStep(1, ("auto",), experiments=4).play(None, 1, Streams(0, 0, 0))
    assert row["times_stock"] > 0
