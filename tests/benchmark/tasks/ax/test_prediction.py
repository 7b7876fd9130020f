"""The measure of prediction, and the tuning run's mixed space."""

import numpy as np
import pytest

from causal_botorch.benchmark import get_suite, run
from causal_botorch.benchmark.harness.task import Streams
from causal_botorch.benchmark.methods.ax import StockAx
from causal_botorch.benchmark.methods.parameter_gp import TableGP, sobol_settings
from causal_botorch.benchmark.tasks.ax.engineering import PressureVessel
from causal_botorch.benchmark.tasks.ax.prediction import Prediction
from causal_botorch.benchmark.tasks.ax.tuning import Digits


def test_the_error_is_over_the_spread_and_the_coverage_is_of_the_true_means():
    class Biased(TableGP):
        def predict(self, settings):
            truths = [PressureVessel().truth(setting) for setting in settings]
            spreads = {metric: np.std([truth[metric] for truth in truths]) for metric in self._metrics}
            # Only the objective, one of four metrics, has an interval that is wide enough.
            stds = dict.fromkeys(spreads, 0.0) | {"cost": spreads["cost"]}
            return [{name: (truth[name] + spreads[name] / 2, stds[name]) for name in spreads} for truth in truths]

    (row,) = Prediction(PressureVessel()).play(Biased, 3, Streams(0, 0, 0))
    assert row["prediction_error"] == pytest.approx(0.5) and row["coverage"] == 0.25


@pytest.mark.slow
def test_every_method_predicts_a_smooth_circuit():
    suite = get_suite("prediction", cases=["otl-circuit"], systems=1, steps=16)
    summary = run(suite, workers=1, progress=False).summary()
    assert summary["method"].tolist() == ["auto", "no-graph", "stock-gp"]
    assert (summary["mean"] < 0.7).all()


@pytest.mark.slow
def test_the_tuning_run_is_minimized_and_its_regret_is_the_loss():
    task = Digits(seed=0)
    stock = StockAx(task, 0)
    assert stock.client._experiment.optimization_config.objective.minimize
    for setting in sobol_settings(task, 8, seed=0):
        stock.observe(setting, None)
    setting = {"lr": 0.02, "alpha": 1e-3, "width": 32, "epochs": 5, "batch": 64, "activation": "relu"}
    result = task.measure(setting, 1, np.random.default_rng(0))
    assert result.keys() == task.parents.keys()
    assert result["train_loss"] < result["val_loss"] == task.regret(setting) < 0.5
    assert result["size_kb"] == (65 * 32 + 33 * 10) * 8 / 1024
