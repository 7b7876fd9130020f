"""A real tuning run: scikit-learn's `MLPClassifier` on its digits."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ....models.mechanisms.formula import Formula
from ...harness.probes import Row, cpu_timed
from ...harness.task import Streams
from ...methods.ax import OneLine, Parameters, StockAx
from .task import AxTask

_TRAINING_ROWS = 800
_BRIGHTEST_PIXEL = 16
_MOST_EPOCHS = 25


# The harness asks for a trial's truth as well as its result, and both are this one training.
@lru_cache(maxsize=256)
def _trained(seed: int, *, lr: float, alpha: float, width: int, epochs: int, batch: int, **options: Any) -> Any:
    """The metrics of one network. The options are those of `MLPClassifier`."""
    from sklearn.datasets import load_digits
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import log_loss
    from sklearn.model_selection import train_test_split
    from sklearn.neural_network import MLPClassifier

    pixels, digits = load_digits(return_X_y=True)
    train_X, val_X, train_y, val_y = train_test_split(
        pixels / _BRIGHTEST_PIXEL, digits, train_size=_TRAINING_ROWS, random_state=seed
    )
    network = MLPClassifier(
        (width,), alpha=alpha, batch_size=batch, learning_rate_init=lr, max_iter=epochs, random_state=seed, **options
    )
    times: Row = {}
    with cpu_timed(times, "seconds"), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        network.fit(train_X, train_y)
    return {
        "size_kb": sum(array.nbytes for array in (*network.coefs_, *network.intercepts_)) / 1024,
        "seconds": times["seconds"],
        "train_loss": float(log_loss(train_y, network.predict_proba(train_X))),
        "weight_norm": float(np.sqrt(sum(np.square(weights).sum() for weights in network.coefs_))),
        "val_loss": float(log_loss(val_y, network.predict_proba(val_X))),
    }


@dataclass(frozen=True)
class Digits(AxTask):
    """Minimize the held-out log loss of a network of at most 25 kB. Regret is that loss itself.

    Attributes:
        seed: Of the split, the first weights and the batches. Only the metric "seconds" varies from run to run.
    """

    seed: int

    parameters = {
        "lr": (1e-4, 0.3, "log"),
        "alpha": (1e-6, 1.0, "log"),
        "width": (4, 256, "int", "log"),
        "epochs": (2, _MOST_EPOCHS, "int"),
        "batch": [32, 64, 128, 256],
        "activation": ["relu", "tanh", "logistic"],
    }
    parents = {
        "size_kb": ["width"],
        "seconds": ["width", "epochs", "batch"],
        "train_loss": ["lr", "alpha", "width", "epochs", "batch", "activation"],
        "weight_norm": ["lr", "alpha", "width", "epochs"],
        "val_loss": ["train_loss", "weight_norm"],
    }
    limits = {"size_kb": 25.0}
    objective = "val_loss"
    minimize = True
    best = 0.0

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Digits":
        return cls(int(rng.integers(2**31)))

    def truth(self, parameters: Parameters) -> Mapping[str, float]:
        return _trained(self.seed, **parameters)


class DigitsWithSolver(Digits):
    """The same with a choice of solver, of which only one has a momentum."""

    parameters = Digits.parameters | {"solver": ["adam", "sgd"], "momentum": (0.0, 0.99)}
    dependents = {"solver": {"sgd": ["momentum"]}}
    parents = Digits.parents | {
        metric: [*Digits.parents[metric], "solver", "momentum"] for metric in ("train_loss", "weight_norm")
    }


class _ByEpochs(OneLine):
    options = {"fidelity": {"epochs": _MOST_EPOCHS}, "cost": Formula("epochs")}


class _FullyTrained(Digits):
    parameters = {name: values for name, values in Digits.parameters.items() if name != "epochs"}
    parents = {metric: [name for name in causes if name != "epochs"] for metric, causes in Digits.parents.items()}


class DigitsByEpochs(Digits):
    """The same with the epochs as a fidelity. A step is the epochs of one full training, however they are spent.

    Only "auto" chooses its epochs. The other methods always train in full.
    """

    def known_methods(self) -> Mapping[str, Any]:
        return {"auto": _ByEpochs, "full-fidelity": OneLine, "stock-ax": StockAx}

    def truth(self, parameters: Parameters) -> Mapping[str, float]:
        return super().truth({"epochs": _MOST_EPOCHS, **parameters})

    def play(self, method: Any, steps: int, streams: Streams, first: int = 1) -> list[Row]:
        optimizer = method(self if method is _ByEpochs else _FullyTrained(self.seed), streams.seed)
        rows = []
        spent = trials = 0
        [parameters] = optimizer.suggest()
        for step in range(1, steps + 1):
            while spent + (epochs := parameters.get("epochs", _MOST_EPOCHS)) <= step * _MOST_EPOCHS:
                optimizer.observe(parameters, self.truth(parameters))
                spent += epochs
                trials += 1
                [parameters] = optimizer.suggest()
            if step >= first:
                best = optimizer.recommend()
                is_feasible = float(self._keeps_limits(best))
                rows.append({"step": step, "regret": self.regret(best), "feasible": is_feasible, "trials": trials})
        return rows
