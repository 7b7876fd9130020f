"""Five published engineering models, with the intermediate quantities of their equations as metrics.

The equations and ranges are the sources'. Which quantities are measured, the graphs, the noise, and the direction of
the first three objectives are ours.
"""

from .equations import Formulas


class Piston(Formulas):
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
    formulas = {
        "force": "pressure * area + 19.62 * mass - spring * initial_volume / area",
        "gas_energy": "pressure * initial_volume * ambient_temperature / gas_temperature",
        "volume": "area / (2 * spring) * (sqrt(force^2 + 4 * spring * gas_energy) - force)",
        "cycle_time": "2 * pi * sqrt(mass / (spring + gas_energy * (area / volume)^2))",
    }


class Borehole(Formulas):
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
    formulas = {
        "head_drop": "upper_head - lower_head",
        "aquifer_resistance": (
            "-log(radius / influence_radius) / (2 * pi) * (1 / upper_transmissivity + 1 / lower_transmissivity)"
        ),
        "hole_resistance": "1 / (pi * radius^2) * length / conductivity",
        "flow": "head_drop / (aquifer_resistance + hole_resistance)",
    }


class OTLCircuit(Formulas):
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
    formulas = {
        "base_voltage": "12 / (r_b1 + r_b2) * r_b2",
        "load": "gain * (r_c2 + 9)",
        "midpoint_voltage": "(load * (base_voltage + 0.74 + 0.74 * r_f / r_c1) + 11.35 * r_f) / (load + r_f)",
    }


class PressureVessel(Formulas):
    """The cost of a cylinder with round heads, which must be thick and large enough (Sandgren, 1990), in inches.

    The ranges are those of Coello and Mezura-Montes (2002), and the thicknesses are continuous.
    """

    objective = "cost"
    minimize = True
    parameters = {"shell": (0.0625, 6.1875), "head": (0.0625, 6.1875), "radius": (10, 200), "length": (10, 200)}
    formulas = {
        "shell_cost": "0.6224 * shell * radius * length",
        "head_cost": "1.7781 * head * radius^2",
        "welding_cost": "shell^2 * (3.1661 * length + 19.84 * radius)",
        "cost": "shell_cost + head_cost + welding_cost",
        "shell_shortfall": "0.0193 * radius - shell",
        "head_shortfall": "0.00954 * radius - head",
        "volume_shortfall": "1296000 - pi * radius^2 * (length + 4 / 3 * radius)",
    }
    limits = {"shell_shortfall": 0.0, "head_shortfall": 0.0, "volume_shortfall": 0.0}


class TensionSpring(Formulas):
    """The weight of a coil spring, with limits on its deflection, shear stress and surge frequency (Arora, 1989).

    The diameters are in inches. The published limit on the outer diameter cannot be broken in these ranges.
    """

    objective = "weight"
    minimize = True
    parameters = {"wire": (0.05, 0.2), "coil": (0.25, 1.3), "turns": (2, 15)}
    formulas = {
        "spring_index": "1 / wire * coil",
        "wire_length": "coil * (turns + 2)",
        # As a share of the most that is allowed.
        "stiffness": "71785 * wire / (spring_index^3 * turns)",
        "weight": "wire_length * wire^2",
        "deflection_shortfall": "1 - 1 / stiffness",
        "excess_stress": (
            "(spring_index * (4 * spring_index - 1) / (12566 * (spring_index - 1)) + 1 / 5108) / wire^2 - 1"
        ),
        "frequency_shortfall": "1 - 140.45 / (spring_index * coil * turns)",
    }
    limits = {"deflection_shortfall": 0.0, "excess_stress": 0.0, "frequency_shortfall": 0.0}


TASKS: dict[str, type[Formulas]] = {
    "piston": Piston,
    "borehole": Borehole,
    "otl-circuit": OTLCircuit,
    "pressure-vessel": PressureVessel,
    "tension-spring": TensionSpring,
}
