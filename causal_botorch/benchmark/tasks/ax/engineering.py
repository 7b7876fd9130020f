"""Five published engineering models, with the intermediate quantities of their equations as metrics.

The equations and ranges are the sources'. Which quantities are measured, the graphs, the noise, and the direction of
the first three objectives are ours.
"""

from typing import Any

import numpy as np

from ...methods.ax import Parameters
from .equations import Equations


class Piston(Equations):
    """The cycle time of a piston in a cylinder of gas (Kenett and Zacks, 1998), in SI units."""

    objective = "cycle_time"
    minimize = True
    noise = 0.05
    parameters = {
        "mass": (30, 60),
        "area": (0.005, 0.02),
        "initial_volume": (0.002, 0.01),
        "spring": (1000, 5000),
        "pressure": (90_000, 110_000),
        "ambient_temperature": (290, 296),
        "gas_temperature": (340, 360),
    }
    parents = {
        "force": ["pressure", "area", "mass", "spring", "initial_volume"],
        "gas_energy": ["pressure", "initial_volume", "ambient_temperature", "gas_temperature"],
        "volume": ["force", "gas_energy", "area", "spring"],
        "cycle_time": ["volume", "gas_energy", "mass", "area", "spring"],
    }

    def truth(self, x: Parameters) -> dict[str, Any]:
        area, spring = x["area"], x["spring"]
        force = x["pressure"] * area + 19.62 * x["mass"] - spring * x["initial_volume"] / area
        gas_energy = x["pressure"] * x["initial_volume"] * x["ambient_temperature"] / x["gas_temperature"]
        volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * gas_energy) - force)
        stiffness = spring + gas_energy * (area / volume) ** 2
        cycle_time = 2 * np.pi * np.sqrt(x["mass"] / stiffness)
        return {"force": force, "gas_energy": gas_energy, "volume": volume, "cycle_time": cycle_time}


class Borehole(Equations):
    """The flow of water through a borehole between two aquifers (Harper and Gupta, 1983), in metres and years."""

    objective = "flow"
    parameters = {
        "radius": (0.05, 0.15),
        "influence_radius": (100, 50_000),
        "upper_transmissivity": (63_070, 115_600),
        "lower_transmissivity": (63.1, 116),
        "upper_head": (990, 1110),
        "lower_head": (700, 820),
        "length": (1120, 1680),
        "conductivity": (9855, 12_045),
    }
    parents = {
        "head_drop": ["upper_head", "lower_head"],
        "aquifer_resistance": ["radius", "influence_radius", "upper_transmissivity", "lower_transmissivity"],
        "hole_resistance": ["radius", "length", "conductivity"],
        "flow": ["head_drop", "aquifer_resistance", "hole_resistance"],
    }

    def truth(self, x: Parameters) -> dict[str, Any]:
        head_drop = x["upper_head"] - x["lower_head"]
        reach = np.log(x["influence_radius"] / x["radius"]) / (2 * np.pi)
        aquifers = reach / x["upper_transmissivity"] + reach / x["lower_transmissivity"]
        hole = x["length"] / (np.pi * x["radius"] ** 2 * x["conductivity"])
        flow = head_drop / (aquifers + hole)
        return {"head_drop": head_drop, "aquifer_resistance": aquifers, "hole_resistance": hole, "flow": flow}


class OTLCircuit(Equations):
    """The midpoint voltage of an output transformerless push-pull circuit (Ben-Ari and Steinberg, 2007), in kΩ."""

    objective = "midpoint_voltage"
    minimize = True
    parameters = {
        "r_b1": (50, 150),
        "r_b2": (25, 70),
        "r_f": (0.5, 3),
        "r_c1": (1.2, 2.5),
        "r_c2": (0.25, 1.2),
        "gain": (50, 300),
    }
    parents = {
        "base_voltage": ["r_b1", "r_b2"],
        "load": ["gain", "r_c2"],
        "midpoint_voltage": ["base_voltage", "load", "r_f", "r_c1"],
    }

    def truth(self, x: Parameters) -> dict[str, Any]:
        base_voltage = 12 * x["r_b2"] / (x["r_b1"] + x["r_b2"])
        load = x["gain"] * (x["r_c2"] + 9)
        share = load / (load + x["r_f"])
        midpoint_voltage = share * (base_voltage + 0.74 + 0.74 * x["r_f"] / x["r_c1"]) + (1 - share) * 11.35
        return {"base_voltage": base_voltage, "load": load, "midpoint_voltage": midpoint_voltage}


class PressureVessel(Equations):
    """The cost of a cylinder with round heads, which must be thick and large enough (Sandgren, 1990), in inches.

    The ranges are those of Coello and Mezura-Montes (2002), and the thicknesses are continuous.
    """

    objective = "cost"
    minimize = True
    parameters = {"shell": (0.0625, 6.1875), "head": (0.0625, 6.1875), "radius": (10, 200), "length": (10, 200)}
    parents = {
        "shell_cost": ["shell", "radius", "length"],
        "head_cost": ["head", "radius"],
        "welding_cost": ["shell", "radius", "length"],
        "cost": ["shell_cost", "head_cost", "welding_cost"],
        "shell_shortfall": ["shell", "radius"],
        "head_shortfall": ["head", "radius"],
        "volume_shortfall": ["radius", "length"],
    }
    limits = {"shell_shortfall": 0.0, "head_shortfall": 0.0, "volume_shortfall": 0.0}

    def truth(self, x: Parameters) -> dict[str, Any]:
        shell, head, radius, length = (x[name] for name in self.parameters)
        costs = {
            "shell_cost": 0.6224 * shell * radius * length,
            "head_cost": 1.7781 * head * radius**2,
            "welding_cost": shell**2 * (3.1661 * length + 19.84 * radius),
        }
        return costs | {
            "cost": sum(costs.values()),
            "shell_shortfall": 0.0193 * radius - shell,
            "head_shortfall": 0.00954 * radius - head,
            "volume_shortfall": 1_296_000 - np.pi * radius**2 * (length + 4 / 3 * radius),
        }


class TensionSpring(Equations):
    """The weight of a coil spring, with limits on its deflection, shear stress and surge frequency (Arora, 1989).

    The diameters are in inches. The published limit on the outer diameter cannot be broken in these ranges.
    """

    objective = "weight"
    minimize = True
    parameters = {"wire": (0.05, 0.2), "coil": (0.25, 1.3), "turns": (2, 15)}
    parents = {
        "spring_index": ["wire", "coil"],
        "wire_length": ["coil", "turns"],
        "stiffness": ["wire", "spring_index", "turns"],
        "weight": ["wire", "wire_length"],
        "deflection_shortfall": ["stiffness"],
        "excess_stress": ["wire", "spring_index"],
        "frequency_shortfall": ["coil", "spring_index", "turns"],
    }
    limits = {"deflection_shortfall": 0.0, "excess_stress": 0.0, "frequency_shortfall": 0.0}

    def truth(self, x: Parameters) -> dict[str, Any]:
        wire, coil, turns = (x[name] for name in self.parameters)
        index = coil / wire
        wire_length = coil * (turns + 2)
        # These two are shares of the most that is allowed.
        stiffness = 71785 * wire / (index**3 * turns)
        stress = (index * (4 * index - 1) / (12566 * (index - 1)) + 1 / 5108) / wire**2
        return {
            "spring_index": index,
            "wire_length": wire_length,
            "stiffness": stiffness,
            "weight": wire_length * wire**2,
            "deflection_shortfall": 1 - 1 / stiffness,
            "excess_stress": stress - 1,
            "frequency_shortfall": 1 - 140.45 / (index * coil * turns),
        }


TASKS: dict[str, type[Equations]] = {
    "piston": Piston,
    "borehole": Borehole,
    "otl-circuit": OTLCircuit,
    "pressure-vessel": PressureVessel,
    "tension-spring": TensionSpring,
}
