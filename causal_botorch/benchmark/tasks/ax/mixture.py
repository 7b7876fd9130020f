"""A formulation with a choice of solvent and a mixture of four ingredients, run as an Ax experiment."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...methods.ax import Parameters, Result, range_parameter
from .task import AxTask

_SOLVENTS = ("water", "ethanol", "acetone")
# The fourth ingredient is what these leave.
_SHARES = ("resin", "hardener", "filler")
# Of each metric, which runs from 0 to 1.
_NOISE = 0.01
# The widths of the best blend, in shares, and of the best temperature, in degrees.
_BLEND_WIDTH = 0.45
_HEAT_WIDTH = 45.0


@dataclass(frozen=True, eq=False)
class Formulation(AxTask):
    """The strength is the product of how well the blend cures, and how well the solvent dries at the temperature.

    Attributes:
        blend: The four best shares.
        quality: How well each solvent dries at its best. The highest is 1.
        best_heat: Each solvent's best temperature.
    """

    blend: np.ndarray
    quality: np.ndarray
    best_heat: np.ndarray

    objective: ClassVar[str] = "strength"

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Formulation":
        return cls(rng.dirichlet(np.full(4, 2.0)), rng.permutation([1.0, 0.85, 0.6]), rng.uniform(75, 125, 3))

    def content(self) -> Any:
        return [type(self).__name__, self.blend, self.quality, self.best_heat]

    def parameter_configs(self) -> list[Any]:
        from ax.api.configs import ChoiceParameterConfig

        solvent = ChoiceParameterConfig("solvent", list(_SOLVENTS), "str", is_ordered=False)
        return [solvent, *(range_parameter(name, 0.0, 1.0) for name in _SHARES), range_parameter("heat", 60, 140)]

    def parameter_constraints(self) -> list[str]:
        return [" + ".join(_SHARES) + " <= 1"]

    def parents(self) -> Mapping[str, list[str]]:
        return {"cure": list(_SHARES), "dryness": ["solvent", "heat"], self.objective: ["cure", "dryness"]}

    def truth(self, parameters: Parameters) -> Mapping[str, float]:
        shares = np.array([parameters[name] for name in _SHARES])
        offset = np.append(shares, 1 - shares.sum()) - self.blend
        cure = float(np.exp(-(offset @ offset) / _BLEND_WIDTH**2))
        solvent = _SOLVENTS.index(parameters["solvent"])
        heat_offset = (parameters["heat"] - self.best_heat[solvent]) / _HEAT_WIDTH
        dryness = float(self.quality[solvent] * np.exp(-(heat_offset**2)))
        return {"cure": cure, "dryness": dryness, self.objective: cure * dryness}

    def measure(self, parameters: Parameters, step: int, rng: np.random.Generator) -> Result | None:
        return {metric: float(rng.normal(mean, _NOISE)) for metric, mean in self.truth(parameters).items()}

    def regret(self, parameters: Parameters) -> float:
        return 1 - self.truth(parameters)[self.objective]
