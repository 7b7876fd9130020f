"""One variable's mechanism after its fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx
from torch import Tensor

from ..mechanisms.gp.posterior import GPPosterior
from ..mechanisms.protocol import ChecksItself, Mechanism, MechanismData, Traits, traits

# An edge, or a variable's black box, is likely above this probability.
LIKELY = 0.5


@dataclass(frozen=True, eq=False)
class Node:
    """One variable's mechanism, the data that it was given, and its posterior.

    Attributes:
        sensors: The parents whose noise seems to be in their readings alone, and does not reach this variable.
        black_box: The stacking weight of a posterior that ignores the graph, and sees only the levers.
    """

    mechanism: Mechanism
    data: MechanismData
    posterior: Any
    sensors: tuple[int, ...] = ()
    black_box: float = 0.0

    @property
    def variable(self) -> int:
        return self.data.wiring.variable

    @property
    def traits(self) -> Traits:
        return traits(self.mechanism)

    @property
    def outliers(self) -> Tensor:
        """The positions of the experiments that it sets aside."""
        if isinstance(self.posterior, ChecksItself):
            return self.data.experiments[self.posterior.is_outlier]
        return self.data.experiments[:0]

    @property
    def columns(self) -> Tensor:
        """For each of its `m` inputs, the position among the `d` levers and then the `p` variables."""
        wiring = self.data.wiring
        d = self.data.settings.shape[1]
        return self.data.experiments.new_tensor([*(d + j for j in wiring.parents), *wiring.levers])

    def cause_chances(self, p: int) -> Tensor:
        """The probability that each of those `d + p` is a cause."""
        chances = self.posterior.chances if isinstance(self.posterior, GPPosterior) else self.data.chances
        # A noisy parent is two inputs, of which a sample seldom has both.
        return chances.new_zeros(self.data.settings.shape[1] + p).index_add(0, self.columns, chances).clamp_max(1)


def graph_of(nodes: Sequence[Node]) -> nx.DiGraph:
    """The graph that the mechanisms read, on the variables' positions."""
    graph = nx.empty_graph(len(nodes), nx.DiGraph)
    graph.add_edges_from((parent, one.variable) for one in nodes for parent in one.data.wiring.parents)
    return graph
