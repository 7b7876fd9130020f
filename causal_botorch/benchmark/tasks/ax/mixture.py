"""A formulation with a choice of solvent and a mixture of four ingredients, run as an Ax experiment."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...methods.ax import Parameters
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

    parameters = {"solvent": list(_SOLVENTS), **dict.fromkeys(_SHARES, (0.0, 1.0)), "heat": (60, 140)}
    parameter_constraints = [" + ".join(_SHARES) + " <= 1"]
    parents = {"cure": list(_SHARES), "dryness": ["solvent", "heat"], "strength": ["cure", "dryness"]}
    objective = "strength"
    errors = dict.fromkeys(parents, _NOISE)
    best = 1.0

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Formulation":
        return cls(rng.dirichlet(np.full(4, 2.0)), rng.permutation([1.0, 0.85, 0.6]), rng.uniform(75, 125, 3))

    def truth(self, parameters: Parameters) -> Mapping[str, float]:
        shares = np.array([parameters[name] for name in _SHARES])
        offset = np.append(shares, 1 - shares.sum()) - self.blend
        cure = float(np.exp(-(offset @ offset) / _BLEND_WIDTH**2))
        solvent = _SOLVENTS.index(parameters["solvent"])
        heat_offset = (parameters["heat"] - self.best_heat[solvent]) / _HEAT_WIDTH
        dryness = float(self.quality[solvent] * np.exp(-(heat_offset**2)))
        return {"cure": cure, "dryness": dryness, self.objective: cure * dryness}
