"""The models that a problem calls for, empty or fitted to observations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .definition.observations import Observation, stacked
from .discovery.mixture import DAGMixtureModel
from .discovery.unknown import UnknownGraph
from .models.base import CausalModel
from .models.curved.model import DAGGPModel
from .models.linear.model import DAGBLRModel
from .models.linear.prior import Prior
from .problem import Problem, Resolved


def curved_model(problem: Problem, resolved: Resolved) -> DAGGPModel:
    """With no data."""
    options = {"levers": problem.levers, "noise_variance": problem.noise_variance}
    log = [resolved.levers.names[j] for j in resolved.domain.log]
    return DAGGPModel(resolved.graph, bounds=resolved.domain.bounds, log=log, **options)


def updated(model: CausalModel, observations: list[Observation]) -> CausalModel:
    """The model after one update on all of these."""
    X, Y, counts = stacked(observations)
    return model.condition_on_observations(X, Y, n_samples=counts)


@dataclass(frozen=True, eq=False)
class Fitting:
    """Makes a campaign's models."""

    problem: Problem
    resolved: Resolved
    prior: str | Prior
    seed: int

    def fitted(self, observations: Sequence[Observation], *, curved: bool) -> CausalModel:
        """A new model after these observations, one after another."""
        resolved, learns = self.resolved, bool(self.problem.learn_effects)
        if curved:
            model: CausalModel = curved_model(self.problem, resolved)
        else:
            graph, dag = resolved.graph, resolved.dag
            # The inputs are no variables.
            graph = graph if dag is None or len(dag) == len(graph) else dag.as_digraph()
            model = self.linear_model(graph, learns or self.problem.mechanisms == "curved")
        if learns:
            model.expect_doses(resolved.domain.typical_doses)
        for seen in observations:
            model = updated(model, [seen])
        return model

    def linear_model(self, graph: Any, learn_effects: bool) -> CausalModel:
        """With no data, on any graph of the problem's variables."""
        options = {name: getattr(self.problem, name) for name in ("noise_variance", "intercept")}
        options["levers"] = self.problem.levers and self.resolved.levers.spec
        if isinstance(graph, UnknownGraph):
            return DAGMixtureModel(graph, prior=self.prior, learn_effects=learn_effects, seed=self.seed, **options)
        return DAGBLRModel(graph, prior=self.prior, learn_effects=learn_effects, **options)
