"""A real tuning run: scikit-learn's `MLPClassifier` on its digits."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ...harness.probes import Row, cpu_timed
from ...methods.ax import Parameters
from .task import AxTask

_TRAINING_ROWS = 800
_BRIGHTEST_PIXEL = 16


# The harness asks for a trial's truth as well as its result, and both are this one training.
@lru_cache(maxsize=256)
def _trained(seed: int, *, lr: float, alpha: float, width: int, epochs: int, batch: int, activation: str) -> Any:
    """The metrics of one network."""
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
        (width,), activation, alpha=alpha, batch_size=batch, learning_rate_init=lr, max_iter=epochs, random_state=seed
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
        "epochs": (2, 25, "int"),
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
