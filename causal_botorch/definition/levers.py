"""What the experimenter can apply, and what each lever does according to its label."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import pandas as pd
import torch
from torch import Tensor

from .. import validation
from ..errors import InputError
from ..validation import Names
from .choices import Choice, option_levers
from .conditions import Condition, Conditions
from .graph import Dag, dag_for_model

# Two numbers that differ by less than this share are the same, also after float32.
_SAME_VALUE = 1e-6


@dataclass(frozen=True)
class Clamp:
    """A hard intervention: the variable is held at one value, and cut from its parents.

    With a `value`, the lever is on or off, so its dose is 0 or 1. With none, the variable is held at the lever's dose,
    and follows its causes in a setting that leaves the lever out. So for such a lever 0 is a dose, and absence is not.

    Args:
        value: What the variable is held at, or None for the lever's dose.

    Raises:
        InputError: If the value is not a finite number.

    Example:
        >>> levers = {"knock-out": {"B2M": Clamp(0.0)}, "thermostat": {"temperature": Clamp()}}
    """

    value: float | None = None

    def __post_init__(self) -> None:
        if self.value is not None:
            object.__setattr__(self, "value", validation.number("A Clamp's value", self.value))


# By lever, its shifts and clamps or just its variables. Or else a list of the graph's nodes that are inputs.
LeverSpec = Mapping[Any, Mapping[Any, float | Clamp] | Sequence[Any]] | Sequence[Any]
# By lever, its dose, or its option if it is a choice.
Setting = dict[Any, Any]


def switch_name(lever: Hashable) -> str:
    """The name of the column, or of the Ax parameter, that says whether a lever holds its variable."""
    return f"use_{lever}"


def holds_at_dose(effects: Any) -> bool:
    """Whether a lever with these effects holds some variable at its dose."""
    return isinstance(effects, Mapping) and any(
        isinstance(one, Clamp) and one.value is None for one in effects.values()
    )


def _columns(entries: list[tuple[int, int, float]]) -> tuple[Tensor, Tensor, Tensor]:
    table = torch.tensor(entries, dtype=torch.float64).reshape(-1, 3)
    return table[:, 0].long(), table[:, 1].long(), table[:, 2].contiguous()


def _position(names: Names, name: Any, where: str) -> int:
    if not isinstance(name, Hashable):
        raise InputError(f"{where} must list names, got {name!r}.")
    return names.index(name, where)


class Levers:
    """The `d` levers of a system of `p` variables, stored sparsely.

    A lever that holds a variable at its dose has two of the `d` columns. Its own has the dose, and one after those of
    all levers has its switch, which is 1 or 0. The switch is the dose's condition.

    Attributes:
        names: The levers' names, in the order of the columns of `X`.
        shifts: The lever, the variable and the shift per unit dose of each nominal effect.
        clamps: The column that turns each clamp on, its variable, and its value, which is NaN for the lever's dose.
        switches: By the column of each lever that holds at its dose, the column of its switch.
        conditions: Where each column applies, and where it is idle.
        sites: The lever and the variable of each effect whose place is known, but not its size.
        unlabelled: The levers with no shift and no clamp, whose effects have to be learned.
        inputs: By the name that a user knows, the positions of each lever. Only a choice has several.
        choices: Those that are a choice among options.
        contexts: Those that are given and not chosen, with their positions.
        has_roles: Whether they have choices, contexts or conditions of which `spec` says nothing.
        graph_order: The levers' positions, in the order that they have in the graph if they are nodes of it.
        barred: The `(lever, variable)` positions that a lever does not enter, although it names no variable.
        is_default: Whether lever `i` shifts variable `i` alone, by its dose, for every `i`.
    """

    def __init__(self, variables: Names, levers: LeverSpec | None = None) -> None:
        if levers is None:
            levers = {name: {name: 1.0} for name in variables}
        if not isinstance(levers, Mapping) or not levers:
            raise InputError(
                f"levers must be a non-empty {{lever: {{variable: shift}}}} dict, got {levers!r}. "
                "A list of inputs needs a graph that has them as nodes."
            )
        self.variables = variables
        declared = Names("lever", levers)
        holding = [j for j, effects in enumerate(levers.values()) if holds_at_dose(effects)]
        self.switches = {j: len(declared) + place for place, j in enumerate(holding)}
        self.conditions = Conditions.of(Condition((j,), (switch,), ((1.0,),)) for j, switch in self.switches.items())
        self.names = _with_switches(declared, holding)
        self.graph_order = list(range(len(self.names)))
        self.inputs = {name: [j] for j, name in enumerate(declared)}
        self.choices: dict[Hashable, Choice] = {}
        self.contexts: dict[Hashable, list[int]] = {}
        self.has_roles = False
        self.barred: list[tuple[int, int]] = []
        self.spec: dict[Hashable, Any] = {}
        shifts, clamps, sites = [], [], []
        for lever, (name, effects) in enumerate(levers.items()):
            if isinstance(effects, list | tuple | set | frozenset):
                places = sorted({_position(variables, variable, f"Lever {name!r}") for variable in effects})
                self.spec[name] = tuple(variables[index] for index in places)
                sites += [(lever, index, 0.0) for index in places]
                continue
            if not isinstance(effects, Mapping):
                raise InputError(
                    f"Lever {name!r} must be a {{variable: shift}} dict or a list of variables, got {effects!r}."
                )
            checked = self.spec[name] = {}
            for variable, effect in effects.items():
                index = variables.index(variable, f"Lever {name!r}")
                if variables[index] in checked:
                    raise InputError(f"Lever {name!r} names the variable {variable!r} twice.")
                if isinstance(effect, Clamp):
                    value = math.nan if effect.value is None else effect.value
                    clamps.append((self.switches.get(lever, lever), index, value))
                elif lever in self.switches:
                    raise InputError(
                        f"Lever {name!r} holds a variable at its dose, so it cannot also shift {variable!r}. "
                        "Give the shift a lever of its own."
                    )
                else:
                    effect = validation.number(f"The shift of {variable!r} by lever {name!r}", effect)
                    shifts.append((lever, index, effect))
                checked[variables[index]] = effect
        self.shifts = _columns(shifts)
        self.clamps = _columns(clamps)
        self.sites, self.has_clamps = _columns(sites)[:2], bool(clamps)
        self.unlabelled = [j for j, label in enumerate(self.spec.values()) if not (label and isinstance(label, dict))]
        self.is_default = (
            len(self) == len(variables) and not (clamps or sites) and shifts == [(i, i, 1.0) for i in range(len(self))]
        )

    def __len__(self) -> int:
        return len(self.names)

    def with_roles(self, options: Mapping[Any, Sequence[Any]], contexts: Sequence[Any], *, in_pool: bool) -> "Levers":
        """These levers, with each choice among `options` turned into levers of its own, and the contexts marked."""
        by_position = {self.names.index(name, "choices"): tuple(values) for name, values in options.items()}
        spec: dict[Hashable, Any] = {}
        inputs = {}
        for j, (name, effects) in enumerate(self.spec.items()):
            names = [name]
            if j in by_position:
                if effects and isinstance(effects, dict):
                    raise InputError(f"Lever {name!r} is a choice, so it has no shift. List the variables it acts on.")
                names = option_levers(name, by_position[j], may_be_absent=in_pool)
            inputs[name] = list(range(len(spec), len(spec) + len(names)))
            spec |= dict.fromkeys(names, effects)
        if len(spec) < sum(map(len, inputs.values())):
            raise InputError("A lever is named like the option of a choice, as name=option. Rename it.")
        result = Levers(self.variables, spec)
        result.has_roles = True
        result.inputs = inputs
        result.graph_order = [column for j in self.graph_order[: len(inputs)] for column in inputs[self.names[j]]]
        result.graph_order += result.switches.values()
        for j, values in by_position.items():
            result.choices[self.names[j]] = Choice(self.names[j], values, tuple(inputs[self.names[j]]), in_pool)
        result.contexts = {name: inputs[name] for name in contexts}
        return result

    def conditions_with(self, when: Mapping[Any, Mapping[Any, Sequence[Any]]]) -> Conditions:
        """The levers' own conditions, and those of a checked `{input: {parent: values}}`."""
        inputs = Names("input", self.inputs)
        found = list(self.conditions.each)
        for name, parents in when.items():
            name = inputs[inputs.index(name, "when")]
            if name in self.contexts:
                raise InputError(f"when names the context {name!r}, which is given, and so always applies.")
            # A hold applies by its switch, and its dose follows that.
            columns = tuple(self.switches.get(j, j) for j in self.inputs[name])
            found += [self._condition(columns, parent, values, name) for parent, values in parents.items()]
        return Conditions.of(found)

    def _condition(self, columns: tuple[int, ...], parent: Any, values: Sequence[Any], name: Any) -> Condition:
        what = f"The condition of {name!r}"
        known = Names("input", [*self.inputs, *(self.names[j] for j in self.switches.values())])
        parent = known[known.index(parent, what)]
        if (choice := self.choices.get(parent)) is not None:
            return Condition(columns, choice.levers, tuple(tuple(choice.doses(value)) for value in values))
        numbers = [
            validation.number(f"{what}'s value of {parent!r}", int(value) if isinstance(value, bool) else value)
            for value in values
        ]
        # The space has the steps of a number, so here only rounding errors count as the same value.
        step = _SAME_VALUE * (max(map(abs, numbers)) or _SAME_VALUE)
        return Condition(columns, (self.names.index(parent, what),), tuple((number,) for number in numbers), step)

    @property
    def labels(self) -> list[Any]:
        """The effects that were declared for each of the `d` columns. A switch has those of its lever."""
        declared = list(self.spec.values())
        return declared + [declared[j] for j in self.switches]

    @property
    def has_inputs(self) -> bool:
        """Whether some lever is an input, which lists the variables that it acts on. That list may be empty."""
        return any(isinstance(label, tuple) for label in self.spec.values())

    def is_input(self, name: Hashable) -> bool:
        """Whether one of `inputs` has no nominal effect, and only lists the variables that it acts on."""
        return isinstance(self.spec[self.names[self.inputs[name][0]]], tuple)

    @property
    def required_choices(self) -> list[Hashable]:
        """The choices of which every setting takes an option."""
        return [name for name, choice in self.choices.items() if not choice.may_be_absent]

    @property
    def context_columns(self) -> list[int]:
        """The positions of the levers that hold contexts."""
        return [j for columns in self.contexts.values() for j in columns]

    def as_numbers(self, setting: Any) -> Any:
        """A mapping with the values of each choice's levers, and of each switch. Anything else is left as it is."""
        if self.conditions and hasattr(setting, "items"):
            setting = self._switched(setting)
        if not (self.choices and hasattr(setting, "items")):
            return setting
        result = {}
        choices = Names("choice", self.choices)
        for name, value in setting.items():
            if (place := choices.find(name)) is None:
                result[name] = value
            else:
                choice = self.choices[choices[place]]
                result |= {self.names[j]: dose for j, dose in zip(choice.levers, choice.doses(value), strict=True)}
        return result

    def _switched(self, setting: Any) -> dict[Any, Any]:
        """Leave out the empty values of inputs that can be idle. A dose turns on its switch, unless that is given."""
        optional = Names("input", [name for name, own in self.inputs.items() if own[0] in self.conditions.columns])
        given = {
            name: value for name, value in setting.items() if optional.find(name) is None or pd.isna(value) is not True
        }
        doses = [j for j in map(self.names.find, given) if j in self.switches]
        return {self.names[self.switches[j]]: 1.0 for j in doses} | given

    def idle_inputs(self, row: Tensor) -> list[Hashable]:
        """The inputs that do not apply in a setting of `d` values."""
        if not self.conditions:
            return []
        is_idle = self.conditions.is_idle(row).tolist()
        return [name for name, columns in self.inputs.items() if is_idle[columns[0]]]

    @cached_property
    def acts_on(self) -> Tensor:
        """`p x d`: whether a dose enters a variable's mechanism. A lever that names no variable may enter any."""
        mask = torch.tensor([not label for label in self.labels]).repeat(len(self.variables), 1)
        for column, row in self.barred:
            mask[row, column] = False
        for lever, variable in (self.shifts[:2], self.sites):
            mask[variable, lever] = True
        return mask

    def shift(self, X: Tensor) -> Tensor:
        """Map `... x d` settings to the `... x p` shifts that their labels promise."""
        if self.is_default:
            return X
        lever, variable, amount = (column.to(X.device) for column in self.shifts)
        return X.new_zeros(*X.shape[:-1], len(self.variables)).index_add(-1, variable, X[..., lever] * amount)

    def pull(self, Y: Tensor) -> Tensor:
        """The transpose of `shift`: map `... x p` to `... x d`."""
        if self.is_default:
            return Y
        lever, variable, amount = (column.to(Y.device) for column in self.shifts)
        return Y.new_zeros(*Y.shape[:-1], len(self)).index_add(-1, lever, Y[..., variable] * amount)

    def doses_for(self, shift: Tensor) -> Tensor:
        """For levers that are `one_to_one`, the `d` doses that give their variables' share of `p` shifts."""
        return shift if self.is_default else self.pull(shift) / self.pull(self.shift(shift.new_ones(len(self))))

    @cached_property
    def one_to_one(self) -> bool:
        """Whether each lever shifts one variable, and no two the same."""
        lever, variable, amount = self.shifts
        counts = {len(lever), len(lever.unique()), len(variable.unique()), int(amount.count_nonzero())}
        return not self.has_clamps and counts == {len(self)}

    @cached_property
    def spans(self) -> bool:
        """Whether some doses, however large, give any shift of the variables."""
        if self.has_clamps or len(self) < len(self.variables):
            return False
        if self.one_to_one:
            return True
        effects = self.shift(torch.eye(len(self), dtype=torch.float64))
        return int(torch.linalg.matrix_rank(torch.nn.functional.normalize(effects, dim=0))) == len(self.variables)

    def clamp(self, X: Tensor) -> tuple[Tensor, Tensor] | None:
        """For `... x d` settings, which of the `... x p` variables are clamped, and to what value."""
        if not self.has_clamps:
            return None
        lever, variable, _ = (column.to(X.device) for column in self.clamps)
        value = self.clamp_values(X)
        on = X[..., lever] != 0
        lowest = X.new_full((*X.shape[:-1], len(self.variables)), torch.inf)
        lowest = lowest.scatter_reduce(-1, variable.expand(on.shape), value.where(on, torch.inf), "amin")
        clamped = lowest.isfinite()
        return clamped, lowest.where(clamped, 0.0)

    def with_held_values(self, X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Fill the gaps of `n x p` rows where their `n x d` settings hold a variable. Also marks all that is held."""
        if (clamp := self.clamp(X)) is None:
            return Y, torch.zeros_like(Y, dtype=torch.bool)
        is_held, held = clamp
        return held.where(is_held & Y.isnan(), Y), is_held

    def clamp_values(self, X: Tensor) -> Tensor:
        """For `... x d` settings, the `... x c` values at which the `c` clamps hold their variables if they are on."""
        lever, _, value = (column.to(X.device) for column in self.clamps)
        if not self.switches:
            return value.expand(*X.shape[:-1], -1)
        dose_of = {switch: dose for dose, switch in self.switches.items()}
        doses = X[..., [dose_of.get(j, j) for j in lever.tolist()]]
        return doses.where(value.isnan(), value.to(X))

    def check(self, what: str, X: Any) -> Tensor:
        """Return `X` as float64 settings of shape `... x n x d` that can be applied."""
        X = validation.tensor(what, self.names.columns(X))
        if X.dim() < 2 or X.shape[-1] != len(self):
            raise InputError(f"{what} must have shape n x {len(self)}, one column per lever, got {tuple(X.shape)}.")
        if (clamp := self.clamp(X)) is not None:
            self._check_clamps(what, X.reshape(-1, len(self)), clamp[1].reshape(-1, len(self.variables)))
        return self.conditions.without_idle(X)

    def _check_clamps(self, what: str, X: Tensor, held: Tensor) -> None:
        lever, variable, _ = (column.to(X.device) for column in self.clamps)
        value = self.clamp_values(X)
        doses = X[:, lever]
        for row, k in ((doses != 0) & (doses != 1)).nonzero()[:1].tolist():
            raise InputError(
                f"Lever {self.names[int(lever[k])]!r} clamps a variable, so its dose must be 0 or 1, "
                f"but {what} has {doses[row, k]:g}."
            )
        for row, k in ((doses == 1) & (held[:, variable] != value)).nonzero()[:1].tolist():
            rivals = lever[(doses[row] == 1) & (variable == variable[k])].tolist()
            raise InputError(
                f"{what} applies the levers {validation.listing(self.names[j] for j in rivals)} together, "
                f"but they clamp {self.variables[int(variable[k])]!r} to different values."
            )

    def row(self, setting: Any, what: str = "The setting") -> Tensor:
        """Turn a `{lever: dose}` mapping, where absent means 0, into a tensor of shape `d`."""
        if not hasattr(setting, "items") or hasattr(setting, "columns"):
            raise InputError(f"{what} must be a {{lever: dose}} dict, got {type(setting).__name__}.")
        row = self.names.vector(what, self.as_numbers(setting), default=0.0)
        return self.check(what, row[None])[0] if self.has_clamps or self.conditions else row

    def rows(self, settings: Iterable[Mapping[Any, float]], what: str) -> list[Tensor]:
        """The `row` of each of a list of settings."""
        if isinstance(settings, Mapping | str) or not isinstance(settings, Iterable):
            raise InputError(f"{what} must be a list of {{lever: dose}} dicts, got {settings!r}.")
        return [self.row(setting, f"Each of {what}") for setting in settings]

    def setting(self, row: Tensor, *, sparse: bool = False) -> Setting:
        """Turn a tensor of shape `d` into a `{lever: dose}` dict, without the zeros if `sparse`.

        An input that does not apply is left out. One that has a condition and meets it is there, also at 0.
        """
        doses = (row + 0.0).tolist()
        if not (self.choices or self.contexts or self.conditions):
            return {name: dose for name, dose in zip(self.names, doses, strict=True) if dose or not sparse}
        idle = self.idle_inputs(row)
        result = {}
        for name, columns in self.inputs.items():
            if name in idle:
                continue
            if name not in self.choices:
                if doses[columns[0]] or not sparse or name in self.contexts or columns[0] in self.conditions.columns:
                    result[name] = doses[columns[0]]
            elif len(columns) < len(self.choices[name].values) or any(doses[j] for j in columns):
                result[name] = self.choices[name].value(doses)
        return result


def _with_switches(declared: Names, holding: Sequence[int]) -> Names:
    """The names of the levers, and then those of the switches of the levers at these positions."""
    switches = [switch_name(declared[j]) for j in holding]
    if taken := [name for name in switches if declared.find(name) is not None]:
        raise InputError(f"Lever {taken[0]!r} is named like the switch of a lever that holds a variable. Rename it.")
    return Names("lever", [*declared, *switches]) if switches else declared


def key_of(row: Tensor) -> bytes:
    """What equal rows of `d` doses have in common, as a key."""
    return (row + 0.0).cpu().numpy().tobytes()


def system_of(graph: nx.DiGraph, levers: Any) -> tuple[Dag, Levers]:
    """The graph of the variables, and the levers. Inputs leave the graph, and act on their children."""
    if isinstance(levers, Levers):
        return dag_for_model(graph), levers
    if isinstance(levers, list | tuple) and levers and isinstance(graph, nx.DiGraph):
        nodes = Names("node", graph)
        inputs = [nodes[_position(nodes, name, "levers")] for name in levers]
        if len(set(inputs)) < len(inputs):
            raise InputError(f"levers lists {max(inputs, key=inputs.count)!r} twice.")
        if len(inputs) == len(graph):
            raise InputError("levers lists every node as an input, which leaves no variable to measure.")
        whole, graph = graph, nx.DiGraph(graph)
        graph.remove_nodes_from(inputs)
        levers = {name: [child for child in whole[name] if child in graph] for name in inputs}
        dag = dag_for_model(graph)
        table = Levers(dag.variables, levers)
        table.graph_order.sort(key=lambda j: nodes.index(inputs[j], "levers"))
        return dag, table
    dag = dag_for_model(graph)
    return dag, Levers(dag.variables, levers)
