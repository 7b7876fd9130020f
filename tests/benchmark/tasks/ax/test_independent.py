"""The tasks to report on, against their sources. No method is run on them here."""

import numpy as np
import pytest
import torch
from botorch import test_functions

from causal_botorch.benchmark.tasks.ax import independent


def sample(task):
    parameters = task.at(np.random.default_rng(0).random((400, len(task.parameters))))
    truth = task.truth(parameters)
    excess = np.array([truth[name] - limit for name, limit in task.limits.items()])
    return torch.from_numpy(np.column_stack(list(parameters.values()))), truth, excess


def test_the_speed_reducer_is_botorchs():
    task, stock = independent.SpeedReducer(), test_functions.SpeedReducer()
    X, truth, excess = sample(task)
    assert truth["weight"] == pytest.approx(stock.evaluate_true(X).numpy())
    assert (excess > 0).sum(0).tolist() == (stock.evaluate_slack_true(X) < 0).sum(-1).tolist()
    assert task.best == pytest.approx(stock.optimal_value, rel=1e-5)


def test_the_car_is_botorchs():
    X, truth, excess = sample(independent.CarSideImpact())
    weight, *_, violation = test_functions.CarSideImpact().evaluate_true(X).numpy().T
    assert truth["weight"] == pytest.approx(weight)
    assert excess.clip(0).sum(0) == pytest.approx(violation)


def test_the_brake_is_botorchs():
    X, truth, _ = sample(independent.DiscBrake())
    X[:, 1] += X[:, 0]
    is_in_range = (X[:, 1] <= 110).numpy()
    stock = test_functions.DiscBrake()
    ours = np.column_stack([truth["mass"], truth["stopping_time"]])
    assert ours[is_in_range] == pytest.approx(stock.evaluate_true(X[is_in_range]).numpy())
    assert (stock.evaluate_slack_true(X[is_in_range]) >= 0).all()


def test_the_reactor_has_the_published_steady_state():
    truth = independent.VanDeVusse().truth({"flow": 14.19, "cooling": 1113.5, "feed_celsius": 104.9, "feed_a": 5.1})
    assert [truth["left_a"], truth["made_b"], truth["celsius"]] == pytest.approx([2.14, 1.09, 114.2], rel=2e-3)


def test_an_answer_that_breaks_a_limit_has_a_regret_of_one():
    task = independent.SteelColumn()
    assert task.regret({"breadth": 200, "thickness": 10, "height": 100}) == 1
    sound = {"breadth": 200, "thickness": 15, "height": 400}
    assert task.regret(sound) == pytest.approx((5000 - task.best) / task.regret_unit)


def test_boosting_fits_better_with_more_trees():
    options = {"learning_rate": 0.1, "max_depth": 1, "min_samples_leaf": 5, "subsample": 1.0, "max_features": 0.2}
    few, many = (independent.Boosting(0).truth(options | {"n_estimators": count}) for count in (10, 40))
    assert (few["leaves"], many["leaves"]) == (20, 80) and many["val_loss"] < few["val_loss"]
