"""What the experimenter can apply, and what each lever does according to its label."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import torch
from torch import Tensor

from .. import validation
from ..errors import InputError
from ..validation import Names
from .choices import Choice, option_levers
from .graph import Dag, dag_for_model


@dataclass(frozen=True)
class Clamp:
    """A hard intervention: the variable is held at `value` and cut from its parents.

    A lever that clamps is on or off, so its dose is 0 or 1.

    Example:
        >>> levers = {"knock-out": {"B2M": Clamp(0.0)}}
    """

    value: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", validation.number("A Clamp's value", self.value))


# By lever, its shifts and clamps or just its variables. Or else a list of the graph's nodes that are inputs.
LeverSpec = Mapping[Any, Mapping[Any, float | Clamp] | Sequence[Any]] | Sequence[Any]
# By lever, its dose, or its option if it is a choice.
Setting = dict[Any, Any]


def _columns(entries: list[tuple[int, int, float]]) -> tuple[Tensor, Tensor, Tensor]:
    table = torch.tensor(entries, dtype=torch.float64).reshape(-1, 3)
    return table[:, 0].long(), table[:, 1].long(), table[:, 2].contiguous()


def _position(names: Names, name: Any, where: str) -> int:
    if not isinstance(name, Hashable):
        raise InputError(f"{where} must list names, got {name!r}.")
    return names.index(name, where)


class Levers:
    """The `d` levers of a system of `p` variables, stored sparsely.

    Attributes:
        names: The levers' names, in the order of the columns of `X`.
        shifts: The lever, the variable and the shift per unit dose of each nominal effect.
        clamps: The lever, the variable and the value of each clamp.
        sites: The lever and the variable of each effect whose place is known, but not its size.
        unlabelled: The levers with no shift and no clamp, whose effects have to be learned.
        inputs: By the name that a user knows, the positions of each lever. Only a choice has several.
        choices: Those that are a choice among options.
        contexts: Those that are given and not chosen, with their positions.
        graph_order: The levers' positions, in the order that they have in the graph if they are nodes of it.
        is_default: Whether lever `i` shifts variable `i` alone, by its dose, for every `i`.
    """

    def __init__(self, variables: Names, levers: LeverSpec | None = None) -> None:
        if levers is None:
            levers = {name: {name: 1.0} for name in variables}
        if not isinstance(levers, Mapping) or not levers:
            raise InputError(
                f"levers must be a non-empty {{lever: {{variable: shift}}}} dict, got {levers!r}. "
                "A list of inputs needs a known graph that has them as nodes."
            )
        self.variables = variables
        self.names = Names("lever", levers)
        self.graph_order = list(range(len(self.names)))
        self.inputs = {name: [j] for j, name in enumerate(self.names)}
        self.choices: dict[Hashable, Choice] = {}
        self.contexts: dict[Hashable, list[int]] = {}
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
                    clamps.append((lever, index, effect.value))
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
        result.inputs = inputs
        result.graph_order = [column for j in self.graph_order for column in inputs[self.names[j]]]
        for j, values in by_position.items():
            result.choices[self.names[j]] = Choice(self.names[j], values, tuple(inputs[self.names[j]]))
        result.contexts = {name: inputs[name] for name in contexts}
        return result

    @property
    def context_columns(self) -> list[int]:
        """The positions of the levers that hold contexts."""
        return [j for columns in self.contexts.values() for j in columns]

    def as_numbers(self, setting: Any) -> Any:
        """A mapping with each choice's option replaced by the values of its levers. Anything else is left as it is."""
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

    @cached_property
    def acts_on(self) -> Tensor:
        """`p x d`: whether a dose enters a variable's mechanism. A lever that names no variable may enter any."""
        mask = torch.tensor([not label for label in self.spec.values()]).repeat(len(self.variables), 1)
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
        lever, variable, value = (column.to(X.device) for column in self.clamps)
        on = X[..., lever] != 0
        lowest = X.new_full((*X.shape[:-1], len(self.variables)), torch.inf)
        lowest = lowest.scatter_reduce(-1, variable.expand(on.shape), value.where(on, torch.inf), "amin")
        clamped = lowest.isfinite()
        return clamped, lowest.where(clamped, 0.0)

    def check(self, what: str, X: Any) -> Tensor:
        """Return `X` as float64 settings of shape `... x n x d` that can be applied."""
        X = validation.tensor(what, self.names.columns(X))
        if X.dim() < 2 or X.shape[-1] != len(self):
            raise InputError(f"{what} must have shape n x {len(self)}, one column per lever, got {tuple(X.shape)}.")
        if (clamp := self.clamp(X)) is not None:
            self._check_clamps(what, X.reshape(-1, len(self)), clamp[1].reshape(-1, len(self.variables)))
        return X

    def _check_clamps(self, what: str, X: Tensor, held: Tensor) -> None:
        lever, variable, value = (column.to(X.device) for column in self.clamps)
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
        return self.check(what, row[None])[0] if self.has_clamps else row

    def rows(self, settings: Iterable[Mapping[Any, float]], what: str) -> list[Tensor]:
        """The `row` of each of a list of settings."""
        if isinstance(settings, Mapping | str) or not isinstance(settings, Iterable):
            raise InputError(f"{what} must be a list of {{lever: dose}} dicts, got {settings!r}.")
        return [self.row(setting, f"Each of {what}") for setting in settings]

    def setting(self, row: Tensor, *, sparse: bool = False) -> Setting:
        """Turn a tensor of shape `d` into a `{lever: dose}` dict, without the zeros if `sparse`."""
        doses = (row + 0.0).tolist()
        if not (self.choices or self.contexts):
            return {name: dose for name, dose in zip(self.names, doses, strict=True) if dose or not sparse}
        result = {}
        for name, columns in self.inputs.items():
            if name not in self.choices:
                if doses[columns[0]] or not sparse or name in self.contexts:
                    result[name] = doses[columns[0]]
            elif len(columns) < len(self.choices[name].values) or any(doses[j] for j in columns):
                result[name] = self.choices[name].value(doses)
        return result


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
