"""A problem, and which of an experiment's parameters and metrics are its levers and variables."""

from collections.abc import Collection, Container, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ax.core.experiment import Experiment

from ..acquisition import table
from ..campaign.codec import text
from ..campaign.plan import Plan
from ..campaign.problem import IndexedProblem, Problem
from ..definition.choices import Choice
from ..definition.criteria import AtMost
from ..definition.levers import switch_name
from ..errors import InputError
from ..models.linear.prior import Prior
from ..spaces.base import Space
from ..spaces.pool import Pool
from .goals import limits_of, with_limits
from .recipe import Recipe, by_position, require_distinct_text

ACTION = "action"


class Method(Recipe):
    """The recipe of a `Problem`.

    Attributes:
        action: The name that a pool's choice parameter has, or None in other spaces.
        lever_names: For each of the `d` levers, the name of its parameter.
        metric_names: For each of the `p` variables, the name of its metric.
        distance: The name of the metric that holds the distance to the target, or the objective.
        optional: The metrics that no drawn graph asks for. Any trial, and any table of samples, may lack them.
        refusal: Why no trial may be made: the experiment asks for something that cannot be honoured.
        notes: What the user is to be told.
    """

    problem: Problem
    distance: str
    optional: Collection[str] = ()
    refusal: str | None = None
    notes: Sequence[str] = ()

    def __init__(
        self,
        problem: Problem,
        acquisition: str | table.Factory,
        prior: str | Prior,
        seed: int,
        parameters: Mapping[str, Hashable] | None = None,
        metrics: Mapping[str, Hashable] | None = None,
        distance: str | None = None,
    ) -> None:
        super().__init__(problem, acquisition, prior, seed, parameters, metrics)
        self.indexed = IndexedProblem(problem)
        levers = self.levers = self.indexed.levers
        require_distinct_text(levers.variables)
        require_distinct_text(levers.names)
        doses, self.action = dict(self.parameters), None
        if isinstance(problem.space, Pool):
            own = [name for name, lever in doses.items() if lever == ACTION and levers.names.find(ACTION) is None]
            self.action = own[0] if own else ACTION
            doses = {name: lever for name, lever in doses.items() if name not in own[:1]}
        by_choice = {lever: name for name, lever in doses.items() if lever in levers.choices}
        self._codes = {by_choice.get(name, text(name)): choice for name, choice in levers.choices.items()}
        doses = {name: lever for name, lever in doses.items() if lever not in by_choice}
        given = by_position("parameters", doses, levers.names)
        for dose, switch in levers.switches.items():
            name = given.get(switch, switch_name(given.get(dose, text(levers.names[dose]))))
            self._codes[name] = Choice(name, (False, True), (switch,))
        # A parameter that is named like one lever but mapped to another leaves the first without any.
        self.lever_names = [
            given.get(j, None if text(name) in doses else text(name)) for j, name in enumerate(levers.names)
        ]
        for choice in self._codes.values():
            for j in choice.levers:
                self.lever_names[j] = None
        # Ax's summary has one column for a metric and a parameter of the same name.
        taken = {*([self.action] if self.action else self.lever_names), *self._codes, *self.metrics}
        given = by_position("metrics", self.metrics, levers.variables)
        self.metric_names = [
            given.get(i) or unused_name(f"mean_{text(name)}", taken) for i, name in enumerate(levers.variables)
        ]
        if distance is not None and (not isinstance(distance, str) or distance in self.metric_names):
            raise InputError(f"distance must be the name of a metric that measures no variable, got {distance!r}.")
        measure = self.indexed.target.measure
        self.distance = distance or unused_name(f"{measure}_to_target" if measure in taken else measure, taken)
        self._usual_metric_names = self.metric_names

    @property
    def codes(self) -> Mapping[str, Any]:
        """By parameter, the `Choice` of each that is no dose."""
        return self._codes

    @property
    def whole(self) -> "Method":
        """The method by which samples are stored, which has every variable."""
        return self

    def current(self, experiment: Experiment) -> "Method":
        self.adopt(experiment.metrics)
        variables = dict(zip(self.metric_names, self.problem.variables, strict=True))
        try:
            limits, notes = limits_of(experiment, variables)
            limits = [(name, limit) for name, limit in limits if not self._has(name, limit)]
            if not limits and not notes:
                return self
            key: Any = limits, notes
            if self.cache.get("key") != key:
                method = self._for(replace(self.problem, target=with_limits(self.problem.target, limits)), notes)
                method.plan()
                self.cache.update(key=key, method=method)
        except InputError as error:
            # Results must still be taken and predicted.
            if self.cache.get("key") != str(error):
                self.cache.update(key=str(error), method=self._for(self.problem, [str(error)]))
                self.cache["method"].refusal = str(error)
        self.cache["method"].adopt(experiment.metrics)
        return self.cache["method"]

    def _has(self, name: Hashable, limit: Any) -> bool:
        """Whether the problem's own target keeps a variable within this limit."""
        target, i = self.indexed.target, self.levers.variables.index(name, "The limit")
        return bool(target.upper[i] <= limit.value if isinstance(limit, AtMost) else target.lower[i] >= limit.value)

    def _for(self, problem: Problem, notes: list[str]) -> "Method":
        method = Method(problem, self.acquisition, self.prior, self.seed, self.parameters, self.metrics, self.distance)
        method.notes = notes
        return method

    def adopt(self, metrics: Container[str]) -> None:
        """Among an experiment's metrics, take one with a variable's own name for it, if it has no other."""
        taken = {*self._usual_metric_names, self.distance}
        self.metric_names = [
            own if usual not in self.metrics and usual not in metrics and own in metrics and own not in taken else usual
            for own, usual in zip(map(text, self.problem.variables), self._usual_metric_names, strict=True)
        ]

    @property
    def logged(self) -> list[bool]:
        """Which of the `p` variables are merely logged: they are optional, and nothing is asked of them."""
        pairs = zip(self.metric_names, self.indexed.target.involved.tolist(), strict=True)
        return [name in self.optional and not is_targeted for name, is_targeted in pairs]

    def left_out(self, metrics: Container[str]) -> list[bool]:
        """Which of the `p` variables neither the user's mapping nor the experiment has a metric for."""
        return [bool(self.metrics) and name not in self.metrics and name not in metrics for name in self.metric_names]

    def plan(self, space: Space | None = None) -> Plan:
        """A plan with no observations, for the problem's space or for a part of it."""
        if isinstance(self.acquisition, str) and table.name_of(self.acquisition) is None:
            raise InputError(
                f"This experiment was saved with the acquisition {self.acquisition!r}, which is not registered in "
                f"this process. Call causal_botorch.register_acquisition({self.acquisition!r}, factory) first."
            )
        problem = self.problem if space is None or space is self.problem.space else replace(self.problem, space=space)
        return Plan.of(problem, self.acquisition, self.prior, self.seed)


def unused_name(name: str, taken: set[str | None]) -> str:
    """The name with as many underscores as make it new. It is added to those that are taken."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name
