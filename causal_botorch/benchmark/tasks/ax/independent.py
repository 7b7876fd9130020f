"""Six tasks to report on. The method must never be developed on them, or they are no longer a test of it.

The equations and ranges are the sources', except where a task says otherwise. Which quantities are measured, the graphs
and the noise are ours. A published limit that cannot be broken in the ranges is left out.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ...methods.ax import Parameters
from .equations import Equations, Formulas
from .task import AxTask


class _WithLimits(Formulas):
    """A task in which an answer that breaks a limit is worth no more than the median setting, whose regret is 1."""

    minimize = True

    def regret(self, parameters: Parameters) -> float:
        return min(1.0, super().regret(parameters)) if self._keeps_limits(parameters) else 1.0


class SpeedReducer(_WithLimits):
    """The weight of a gearbox (Golinski, 1973), with a continuous number of teeth. One setting in 500 is sound."""

    objective = "weight"
    survey_size = 2**18
    parameters = {
        "face_width": (2.6, 3.6),
        "module": (0.7, 0.8),
        "teeth": (17, 28),
        "length_1": (7.3, 8.3),
        "length_2": (7.8, 8.3),
        "diameter_1": (2.9, 3.9),
        "diameter_2": (5.0, 5.5),
    }
    formulas = {
        "pitch": "module * teeth",
        "gear_weight": (
            "0.7854 * face_width * module^2 * (3.3333 * teeth^2 + 14.9334 * teeth - 43.0934)"
            " - 1.508 * face_width * (diameter_1^2 + diameter_2^2)"
        ),
        "shaft_weight": (
            "7.4777 * (diameter_1^3 + diameter_2^3) + 0.7854 * (length_1 * diameter_1^2 + length_2 * diameter_2^2)"
        ),
        "weight": "gear_weight + shaft_weight",
        "bending": "27 / (face_width * module * pitch)",
        "contact": "397.5 / (face_width * pitch^2)",
        "deflection": "1.93 * length_1^3 / (pitch * diameter_1^4)",
        "stress_1": "sqrt((745 * length_1 / pitch)^2 + 16.9e6) / (0.1 * diameter_1^3)",
        "stress_2": "sqrt((745 * length_2 / pitch)^2 + 157.5e6) / (0.1 * diameter_2^3)",
        "narrowness": "5 * module / face_width",
        "stubbiness_1": "(1.5 * diameter_1 + 1.9) / length_1",
        "stubbiness_2": "(1.1 * diameter_2 + 1.9) / length_2",
    }
    limits = {
        **dict.fromkeys(["bending", "contact", "deflection", "narrowness", "stubbiness_1", "stubbiness_2"], 1.0),
        "stress_1": 1100.0,
        "stress_2": 850.0,
    }


class CarSideImpact(_WithLimits):
    """The weight of a car's side (Gu et al., 2001), in the form of Tanabe and Ishibuchi (2020), with noisy sensors."""

    objective = "weight"
    noise = 0.03
    parameters = {
        "pillar": (0.5, 1.5),
        "brace": (0.45, 1.35),
        "floor": (0.5, 1.5),
        "members": (0.5, 1.5),
        "beam": (0.875, 2.625),
        "belt": (0.4, 1.2),
        "rail": (0.4, 1.2),
    }
    formulas = {
        "weight": (
            "1.98 + 4.9 * pillar + 6.67 * brace + 6.98 * floor + 4.01 * members"
            " + 1.78 * beam + 1e-5 * belt + 2.73 * rail"
        ),
        "abdomen_load": "1.16 - 0.3717 * brace * members - 0.0092928 * floor",
        "lower_chest": "0.74 - 0.61 * brace - 0.031296 * floor - 0.031872 * rail + 0.227 * brace^2",
        "upper_rib": "28.98 + 3.818 * floor - 4.2 * pillar * brace + 1.27296 * belt - 2.68065 * rail",
        "middle_rib": "35.31728 + 2.95 * floor - 5.057 * pillar * brace - 3.795 * brace - 3.4431 * rail",
        "lower_rib": "46.36 - 9.9 * brace - 4.4505 * pillar",
        "pubic_force": "4.72 - 0.5 * members - 0.19 * brace * floor",
        "pillar_speed": "10.58 - 0.674 * pillar * brace - 0.67275 * brace",
        "door_speed": "16.45 - 0.489 * floor * rail - 0.843 * beam * belt",
    }
    limits = {
        "abdomen_load": 1.0,
        "lower_chest": 0.32,
        **dict.fromkeys(["upper_rib", "middle_rib", "lower_rib"], 32.0),
        "pubic_force": 4.0,
        "pillar_speed": 9.9,
        "door_speed": 15.7,
    }


class DiscBrake(_WithLimits):
    """The mass of a brake (Osyczka and Kundu, 1995), in the form of Tanabe and Ishibuchi (2020).

    The source's second objective, the stopping time, is limited to 3 s here. The discs' width is a parameter in place
    of their outer radius, so that every setting is a ring.
    """

    objective = "mass"
    parameters = {"inner": (55, 80), "width": (20, 55), "force": (1000, 3000), "surfaces": (11, 20)}
    formulas = {
        "outer": "inner + width",
        "area": "3.14 * (outer^2 - inner^2)",
        "lever_arm": "(outer^3 - inner^3) / (outer^2 - inner^2)",
        "mass": "4.9e-5 / 3.14 * area * (surfaces - 1)",
        "stopping_time": "9.82e6 / (force * surfaces * lever_arm)",
    }
    limits = {"outer": 110.0, "stopping_time": 3.0}


class SteelColumn(_WithLimits):
    """The cost of a column (Kuschel and Rackwitz, 1997), in mm and N, under its mean load and with its mean strength.

    Near buckling the source's stress has a pole, so the load counts as at most 0.95 of Euler's.
    """

    objective = "cost"
    parameters = {"breadth": (200, 400), "thickness": (10, 30), "height": (100, 500)}
    constants = {"load": 1.7e6, "length": 7500.0, "modulus": 210_000.0, "crookedness": 30.0}
    formulas = {
        "flange_area": "breadth * thickness",
        "euler_load": "pi^2 * modulus * flange_area * height^2 / (2 * length^2)",
        "axial_stress": "load / (2 * flange_area)",
        "bending_stress": "load * crookedness / (flange_area * height) / (1 - min(load / euler_load, 0.95))",
        "stress": "axial_stress + bending_stress",
        "cost": "flange_area + 5 * height",
    }
    limits = {"stress": 400.0}


class VanDeVusse(Equations):
    """The steady yield of B in a stirred tank with A -> B -> C and 2 A -> D (Chen, Kremling and Allgöwer, 1995).

    The flow is in volumes an hour, the cooling in kJ an hour, and concentrations in mol/L. The sensors are noisy.
    """

    objective = "yield_b"
    noise = 0.05
    parameters = {"flow": (3, 35), "cooling": (0, 9000), "feed_celsius": (100, 115), "feed_a": (4.5, 5.7)}
    parents = {
        "celsius": ["flow", "cooling", "feed_celsius", "feed_a"],
        "left_a": ["flow", "feed_a", "celsius"],
        "made_b": ["flow", "left_a", "celsius"],
        "yield_b": ["made_b", "feed_a"],
    }

    def truth(self, parameters: Parameters) -> Mapping[str, Any]:
        flow, cooling, feed_celsius, feed_a = (np.asarray(parameters[name], dtype=float) for name in self.parameters)
        heat_capacity = 0.9342 * 3.01
        litres = 10.01
        # The heat balance is solved by bisection.
        low, high = feed_celsius - 150, feed_celsius + 100
        for _ in range(50):
            celsius = (low + high) / 2
            first = 1.287e12 * np.exp(-9758.3 / (celsius + 273.15))
            second = 9.043e9 * np.exp(-8560 / (celsius + 273.15))
            a = 2 * flow * feed_a / (flow + first + np.sqrt((flow + first) ** 2 + 4 * second * flow * feed_a))
            b = first * a / (flow + first)
            heat = -4.2 * first * a + 11 * first * b + 41.85 * second * a**2 - cooling / litres
            is_warming = flow * (feed_celsius - celsius) + heat / heat_capacity > 0
            low, high = np.where(is_warming, celsius, low), np.where(is_warming, high, celsius)
        return {"celsius": celsius, "left_a": a, "made_b": b, "yield_b": b / feed_a}


@lru_cache(maxsize=256)
def _boosted(seed: int, **options: Any) -> dict[str, float]:
    """The metrics of one `GradientBoostingClassifier` with these options."""
    from sklearn.datasets import load_breast_cancer
    from sklearn.ensemble import GradientBoostingClassifier
    from sklearn.metrics import log_loss
    from sklearn.model_selection import train_test_split

    X, y = load_breast_cancer(return_X_y=True)
    train_X, val_X, train_y, val_y = train_test_split(X, y, train_size=0.5, stratify=y, random_state=seed)
    model = GradientBoostingClassifier(random_state=seed, **options).fit(train_X, train_y)
    return {
        "leaves": float(sum(tree.get_n_leaves() for tree in model.estimators_.flat)),
        "train_loss": float(log_loss(train_y, model.predict_proba(train_X))),
        "val_loss": float(log_loss(val_y, model.predict_proba(val_X))),
    }


@dataclass(frozen=True)
class Boosting(AxTask):
    """Gradient boosting on half of scikit-learn's breast cancer data. Regret is the log loss on the other half.

    Attributes:
        seed: Of the split and the training.
    """

    seed: int

    objective = "val_loss"
    minimize = True
    best = 0.0
    parameters = {
        "learning_rate": (0.003, 0.5, "log"),
        "n_estimators": (10, 200, "int", "log"),
        "max_depth": (1, 6, "int"),
        "min_samples_leaf": (1, 50, "int", "log"),
        "subsample": (0.3, 1.0),
        "max_features": (0.05, 1.0),
    }
    parents = {
        "leaves": ["n_estimators", "max_depth", "min_samples_leaf", "subsample"],
        "train_loss": list(parameters),
        "val_loss": ["train_loss", "leaves", "subsample", "max_features"],
    }

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Boosting":
        return cls(int(rng.integers(2**31)))

    def truth(self, parameters: Parameters) -> Mapping[str, float]:
        return _boosted(self.seed, **parameters)


EQUATIONS: dict[str, type[Equations]] = {
    "speed-reducer": SpeedReducer,
    "car-side-impact": CarSideImpact,
    "disc-brake": DiscBrake,
    "steel-column": SteelColumn,
    "van-de-vusse": VanDeVusse,
}
