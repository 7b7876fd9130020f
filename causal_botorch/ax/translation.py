"""A problem, and which of an experiment's parameters and metrics are its levers and variables."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..campaign.codec import text
from ..campaign.problem import IndexedProblem, Problem
from ..definition.choices import Choice
from ..definition.levers import switch_name
from ..errors import InputError
from ..validation import Names, listing
from .progress import Progress

ACTION = "action"


@dataclass(eq=False)
class Translation:
    """What Ax calls the parts of a problem with `d` levers and `p` variables.

    Args:
        problem: The user's, or the one that an experiment poses on a graph.
        parameters: `{parameter: lever}`, where the two names differ.
        metrics: `{metric: variable}`, in place of the usual names.
        distance: The metric that holds the distance to the target, or the objective. None stands for the usual name.
            It is empty if the problem was posed on a graph, where no metric holds it.
        tracked: The metrics that the experiment has.
        ranked: By parameter, the options of each ordered choice, whose lever holds the option's rank.
        optional: The metrics that no drawn graph asks for. Any trial, and any table of samples, may lack them.
        bypassed: `{metric: node}` for the graph's nodes that are no variables, because no result has them.
        progress: The input that says how far a trial has come, if some trial ended early.
        notes: What the user is to be told.
        refusal: Why no trial may be made: the experiment asks for something that cannot be honoured.

    Attributes:
        action: The name that a pool's choice parameter has, or None in other spaces.
        doses: By parameter, the position of the lever whose dose it is.
        choices: By parameter, the `Choice` of each that is no dose.
        metric_names: For each of the `p` variables, the name of its metric.
        variables: `{metric: variable}` for each of the `p` variables.
        distance_name: The name of the distance's metric, which is empty if there is none.
        is_left_out: Which of the `p` variables neither `metrics` nor the experiment has a metric for.
        is_logged: Which of the `p` variables are merely logged: they are optional, and nothing is asked of them.
    """

    problem: Problem
    parameters: Mapping[str, Hashable]
    metrics: Mapping[str, Hashable]
    distance: str | None
    tracked: Collection[str] = ()
    ranked: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    optional: Collection[str] = ()
    bypassed: Mapping[str, Hashable] = field(default_factory=dict)
    progress: Progress | None = None
    notes: Sequence[str] = ()
    refusal: InputError | None = None

    def __post_init__(self) -> None:
        self.indexed = IndexedProblem(self.problem)
        self.levers = self.indexed.levers
        self.is_from_graph = self.distance == ""
        require_distinct_text(self.levers.variables)
        require_distinct_text(self.levers.names)
        self._name_parameters()
        self._name_metrics()
        names = self.metric_names
        self.variables = dict(zip(names, self.levers.variables, strict=True))
        known = {*self.metrics, *self.tracked}
        self.is_left_out = [bool(self.metrics) and name not in known for name in names]
        pairs = zip(names, self.indexed.target.involved.tolist(), strict=True)
        self.is_logged = [name in self.optional and not is_targeted for name, is_targeted in pairs]

    def _name_parameters(self) -> None:
        levers = self.levers
        mapped = dict(self.parameters)
        self.action = None
        if self.indexed.domain.by_label:
            own = [name for name, lever in mapped.items() if lever == ACTION and levers.names.find(ACTION) is None]
            self.action = own[0] if own else ACTION
            mapped = {name: lever for name, lever in mapped.items() if name not in own[:1]}
        by_choice = {lever: name for name, lever in mapped.items() if lever in levers.choices}
        self.choices = {by_choice.get(name, text(name)): choice for name, choice in levers.choices.items()}
        for name, options in self.ranked.items():
            self.choices[name] = Choice(name, options, tuple(levers.inputs[name]))
        mapped = {name: lever for name, lever in mapped.items() if lever not in by_choice}
        given = by_position("parameters", mapped, levers.names)
        for dose, switch in levers.switches.items():
            name = given.get(switch, switch_name(given.get(dose, text(levers.names[dose]))))
            self.choices[name] = Choice(name, (False, True), (switch,))
        of_choices = {j for choice in self.choices.values() for j in choice.levers}
        # A parameter that is named like one lever but mapped to another leaves the first without any.
        self.doses = {
            given.get(j, text(name)): j
            for j, name in enumerate(levers.names)
            if j not in of_choices and (j in given or text(name) not in mapped)
        }

    def _name_metrics(self) -> None:
        variables = self.levers.variables
        # Ax's summary has one column for a metric and a parameter of the same name.
        taken = {*([self.action] if self.action else self.doses), *self.choices, *self.metrics}
        given = by_position("metrics", self.metrics, variables)
        usual = [given.get(i) or unused_name(f"mean_{text(name)}", taken) for i, name in enumerate(variables)]
        if self.distance is not None and (not isinstance(self.distance, str) or self.distance in usual):
            raise InputError(f"distance must be the name of a metric that measures no variable, got {self.distance!r}.")
        measure = self.indexed.target.measure
        usual_distance = unused_name(f"{measure}_to_target" if measure in taken else measure, taken)
        self.distance_name = usual_distance if self.distance is None else self.distance
        # A variable with no other metric takes the experiment's metric of its own name.
        spare = set(self.tracked) - {*usual, self.distance_name}
        self.metric_names = [
            own if own in spare and name not in self.metrics and name not in self.tracked else name
            for own, name in zip(map(text, variables), usual, strict=True)
        ]

    @property
    def reported(self) -> dict[str, Hashable]:
        """`{metric: variable or node}` for all that a trial should report."""
        pairs = zip(self.variables.items(), self.is_left_out, strict=True)
        return dict(item for item, is_left_out in pairs if not is_left_out) | dict(self.bypassed)


def unused_name(name: str, taken: set[str]) -> str:
    """The name with as many underscores as make it new. It is added to those that are taken."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def by_position(what: str, mapping: Mapping[str, Hashable], names: Names) -> dict[int, str]:
    """The names in Ax, by the position of ours."""
    found: dict[int, str] = {}
    for theirs, ours in mapping.items():
        if (first := found.setdefault(names.index(ours, what), theirs)) != theirs:
            raise InputError(f"{what} maps both {first!r} and {theirs!r} to the {names.kind} {ours!r}.")
    return found


def require_distinct_text(names: Names) -> None:
    seen: dict[str, Hashable] = {}
    for name in names:
        if (first := seen.setdefault(text(name), name)) is not name:
            raise InputError(
                f"Ax cannot tell the {names.kind}s {listing([first, name])} apart, because its names are text."
            )
