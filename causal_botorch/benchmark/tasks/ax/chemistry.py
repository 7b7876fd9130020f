"""Two reactions to optimize under a limit: one from published kinetics, and one from a published table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from ....errors import InputError
from ...methods.ax import Parameters, Result
from ...methods.parameter_gp import TableGP
from .task import AxTask

# In g/mol, of the substrate, the amine, and their ortho, para and bis adducts.
_MOLAR_MASSES = {"substrate": 159.09, "amine": 71.12, "ortho": 210.21, "para": 210.21, "bis": 261.33}
# In g/L, of ethanol.
_SOLVENT_DENSITY = 789.0
# Of substrate to ortho, substrate to para, ortho to bis and para to bis: L/(mol min) at 90 °C, and kJ/mol.
_RATE_CONSTANTS = 0.6 * np.array([57.9, 2.7, 0.865, 1.63])
_ACTIVATION_ENERGIES = np.array([33.3, 35.3, 38.9, 44.8])
_GAS_CONSTANT = 0.008314
# Summit's own value, which is kept so that the figures agree with it.
_ZERO_CELSIUS = 273.71
_REFERENCE_CELSIUS = 90.0
_MINUTES_PER_HOUR = 60


def _slopes(time: float, concentrations: np.ndarray, rate_constants: np.ndarray) -> list[float]:
    """The derivatives in time of the five concentrations."""
    substrate, amine, ortho, para, _ = concentrations
    rates = rate_constants * amine * np.array([substrate, substrate, ortho, para])
    to_ortho, to_para, from_ortho, from_para = rates
    return [-to_ortho - to_para, -rates.sum(), to_ortho - from_ortho, to_para - from_para, from_ortho + from_para]


class SnAr(AxTask):
    """A nucleophilic aromatic substitution in flow, as in Summit (Felton, Rittig and Lapkin, 2021).

    The kinetics are those of Hone et al. (2017). The ortho product's space-time yield is maximized, under a limit on
    the E-factor, which is the mass of waste over that of product. Both are worked out from the five measured
    concentrations. The limit and the noise are not Summit's. Regret is in the objective's unit, g/(L h).
    """

    objective = "space_time_yield"
    parameters = {"tau": (0.5, 2.0), "equiv": (1.0, 5.0), "conc": (0.1, 0.5), "temp": (30.0, 120.0)}
    noise = 0.02
    best = 11488.0
    parents = {species: ["tau", "equiv", "conc", "temp"] for species in _MOLAR_MASSES}
    parents |= {objective: ["ortho", "tau"], "e_factor": list(_MOLAR_MASSES)}
    limits = {"e_factor": 9.0}

    def _outflow(self, parameters: Parameters) -> np.ndarray:
        """The five concentrations after the residence time `tau`, in mol/L."""
        coldness = 1 / (parameters["temp"] + _ZERO_CELSIUS) - 1 / (_REFERENCE_CELSIUS + _ZERO_CELSIUS)
        rate_constants = _RATE_CONSTANTS * np.exp(-_ACTIVATION_ENERGIES * coldness / _GAS_CONSTANT)
        inflow = parameters["conc"] * np.array([1.0, parameters["equiv"], 0.0, 0.0, 0.0])
        course = solve_ivp(
            _slopes, (0, parameters["tau"]), inflow, "LSODA", args=(rate_constants,), rtol=1e-8, atol=1e-11
        )
        return course.y[:, -1].clip(min=0)

    def _metrics(self, concentrations: np.ndarray, tau: float) -> dict[str, float]:
        metrics = dict(zip(_MOLAR_MASSES, concentrations.tolist(), strict=True))
        masses = {species: metrics[species] * molar_mass for species, molar_mass in _MOLAR_MASSES.items()}
        product = masses.pop("ortho")
        metrics[self.objective] = _MINUTES_PER_HOUR * product / tau
        metrics["e_factor"] = (_SOLVENT_DENSITY + sum(masses.values())) / product
        return metrics

    def truth(self, parameters: Parameters) -> Mapping[str, float]:
        return self._metrics(self._outflow(parameters), parameters["tau"])

    def measure(self, parameters: Parameters, step: int, rng: np.random.Generator) -> Result | None:
        errors = rng.normal(1, self.noise, len(_MOLAR_MASSES))
        return self._metrics(errors * self._outflow(parameters), parameters["tau"])


class Arylation(AxTask):
    """The direct arylations of Torres et al. (2022): a measured yield and a cost for every combination of five choices.

    The yield is maximized under a limit on the cost. Regret is in percentage points of yield.

    Args:
        reactions: The columns `objective` and "cost", indexed by the five choices.
    """

    # Ax parses an objective as an expression, in which "yield" is a keyword.
    objective = "percent_yield"
    unordered = ["base", "ligand", "solvent"]
    ordered = ["concentration", "temperature"]
    parents = {objective: [*unordered, *ordered], "cost": [*unordered, "concentration"]}
    limits = {"cost": 0.05}

    def __init__(self, reactions: pd.DataFrame) -> None:
        self._reactions = reactions
        self.parameters = {name: reactions.index.unique(name).tolist() for name in reactions.index.names}
        self.best = reactions.loc[reactions["cost"] <= self.limits["cost"], self.objective].max()

    @classmethod
    def read(cls, path: Path) -> "Arylation":
        """The task of a CSV file with a column for each choice, "yield" and "cost"."""
        choices = [*cls.unordered, *cls.ordered]
        try:
            table = pd.read_csv(path, usecols=[*choices, "yield", "cost"], dtype=dict.fromkeys(cls.ordered, float))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path}: {error}") from error
        return cls(table.rename(columns={"yield": cls.objective}).set_index(choices).sort_index())

    def content(self) -> Any:
        return [type(self).__name__, self._reactions.to_numpy()]

    def known_methods(self) -> Mapping[str, Any]:
        return {**super().known_methods(), "stock-gp": TableGP}

    def truth(self, parameters: Parameters) -> Mapping[str, float]:
        return self._reactions.loc[tuple(parameters[name] for name in self.parameters)].to_dict()
