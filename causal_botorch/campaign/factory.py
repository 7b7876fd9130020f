"""The models that a problem calls for, empty or fitted to observations."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

from torch import Tensor

from ..definition.graph import Dag
from ..definition.observations import Observation, stacked
from ..discovery.mixture import DAGMixtureModel
from ..discovery.unknown import UnknownGraph
from ..models.base import CausalModel, with_weighted_rows
from ..models.linear.model import DAGBLRModel
from ..models.linear.prior import Prior
from ..models.mechanisms.protocol import Mechanism, traits
from ..models.network.graph_prior import GraphPrior
from ..models.network.model import DAGGPModel, for_campaign
from ..models.network.rows import Rows
from ..models.weights import row_weights
from ..spaces.actions import Actions
from .known_edges import forbidden_columns
from .problem import IndexedProblem, Problem
from .samples import SampleScatter, until_last_look

# Each update rewrites the model's levers times variables. Past this many numbers in all, one update takes everything.
_MOST_REWRITTEN = 20_000_000


def updated(model: CausalModel, observations: Sequence[Observation]) -> CausalModel:
    """A linear model after these observations.

    They enter one after another where that is affordable, so that rounding does not depend on how they were grouped.
    """
    is_large = len(observations) * len(model.levers) * model.num_outputs > _MOST_REWRITTEN
    for group in [list(observations)] if is_large else [[seen] for seen in observations]:
        X, Y, counts = stacked(group)
        model = model.condition_on_observations(X, Y, n_samples=counts)
    return model


@dataclass(frozen=True, eq=False)
class ModelFactory:
    """Makes a campaign's models, and says what the problem alone allows and expects of its mechanisms."""

    problem: Problem
    indexed: IndexedProblem
    prior: str | Prior
    seed: int
    _looks: list[SampleScatter] = field(default_factory=list, repr=False)

    @cached_property
    def keeps_lines(self) -> str | None:
        """Why the problem keeps "auto" to the linear model, if it does."""
        indexed = self.indexed
        if all(traits(mechanism).is_straight for mechanism in indexed.mechanisms):
            return "Linear mechanisms were asked for."
        if indexed.dag is None:
            return 'With an UnknownGraph, nonlinear mechanisms need a list of inputs, or mechanisms="curved".'
        has_ranges = len(indexed.levers.sites[0]) or indexed.levers.switches or indexed.unknown is not None
        if self._actions is not None and not has_ranges:
            return "A pool keeps the linear model, unless nonlinear mechanisms are asked for."
        return None

    @cached_property
    def too_large(self) -> str | None:
        """Which limit of the network the problem passes, in words, if any."""
        levers = self.indexed.levers
        return DAGGPModel.beyond_limits(len(levers.variables), len(levers), 0)

    @cached_property
    def learns_over_a_range(self) -> bool:
        """Whether effects are learned over many values of a lever, where nothing speaks for a straight line."""
        if not self.problem.learn_effects or self._actions is None:
            return bool(self.problem.learn_effects)
        return any(len(self._actions[:, j].unique()) > 2 for j in self.indexed.levers.sites[0].unique())

    @property
    def _actions(self) -> Tensor | None:
        """The `k x d` settings of a pool, or None if the space is none."""
        domain = self.indexed.domain
        return domain.choices if isinstance(domain, Actions) else None

    def sample_scatter(self, observations: Sequence[Observation]) -> SampleScatter:
        """What single samples said at the last look at them. Later plans share it, until the next look is due."""
        assert self.indexed.dag is not None
        looked_at = observations[: until_last_look(observations)]
        for look in list(self._looks):
            if len(look.observations) == len(looked_at) and all(map(operator.is_, look.observations, looked_at)):
                return look
        look = SampleScatter(self.indexed.dag, self.indexed.levers, looked_at)
        self._looks[:] = [look]
        return look

    def linear(self, observations: Sequence[Observation] = ()) -> CausalModel:
        """A new linear model of the problem's graph, after these observations."""
        graph = self.indexed.graph
        dag = self.indexed.dag
        if dag is not None and len(dag) < len(graph):
            # The inputs are no variables.
            graph = dag.as_digraph()
        # Beside mechanisms that are all nonlinear, straight lines only describe the data, and need every freedom.
        only_describes = self.problem.mechanisms == "curved" or self.indexed.unknown is not None
        model = self.linear_on(graph, bool(self.problem.learn_effects) or only_describes)
        if self.problem.learn_effects:
            model.expect_doses(self.indexed.domain.typical_doses, self.indexed.domain.bounds)
        if dag is None or all(seen.sem is None for seen in observations):
            return updated(model, observations)
        rows = Rows.of_observations(observations)
        return with_weighted_rows(model, rows.X, rows.Y, row_weights(rows.n_samples, rows.Yvar, self._known_noise))

    @property
    def _known_noise(self) -> Tensor | None:
        noise = self.problem.noise_variance
        return None if noise is None else self.indexed.levers.variables.vector("noise_variance", noise, default=None)

    def linear_on(self, graph: Any, learn_effects: bool) -> CausalModel:
        """A linear model with no data, on any graph of the problem's variables."""
        options = {name: getattr(self.problem, name) for name in ("noise_variance", "intercept")}
        levers = self.indexed.levers
        options["levers"] = levers if levers.has_roles else self.problem.levers and levers.spec
        if isinstance(graph, UnknownGraph):
            return DAGMixtureModel(graph, prior=self.prior, learn_effects=learn_effects, seed=self.seed, **options)
        return DAGBLRModel(graph, prior=self.prior, learn_effects=learn_effects, **options)

    def network(
        self, mechanisms: Sequence[Mechanism], observations: Sequence[Observation], offsets: Tensor | None, dag: Dag
    ) -> DAGGPModel:
        """The network of these `p` mechanisms. Those that are no `GP` take the blocks' `B x p` offsets as known."""
        problem = self.problem
        indexed = self.indexed
        model = DAGGPModel(
            dag.as_digraph(),
            levers=cast(Any, indexed.levers),
            bounds=indexed.bounds_with([seen.setting for seen in observations]),
            noise_variance=problem.noise_variance,
            log=[indexed.levers.names[j] for j in indexed.domain.log],
            mechanisms=dict(zip(indexed.levers.variables, mechanisms, strict=True)),
            intercept=problem.intercept,
            learn_effects=bool(problem.learn_effects),
        )
        return for_campaign(model, observations, offsets, indexed.domain.grid.choices, self._graph_prior)

    @property
    def _graph_prior(self) -> GraphPrior:
        """What the problem says of the edges, by position."""
        target = self.indexed.target
        is_objective = target.direction != 0 if target.has_objective else target.known
        targeted, objectives = (tuple(marks.nonzero()[:, 0].tolist()) for marks in (target.involved, is_objective))
        prior = GraphPrior(self.problem.trust_graph, targeted=targeted, objectives=objectives)
        if (unknown := self.indexed.unknown) is None:
            return prior
        forbidden = forbidden_columns(unknown, self.indexed.levers)
        most_causes = math.inf if unknown.max_parents is None else unknown.max_parents
        return replace(prior, is_unknown=True, forbidden=forbidden, most_causes=most_causes)
