"""Let the data repair the graph.

Each Gaussian process is first sampled with its drawn parents. Here it is sampled again with every earlier variable as
a possible parent, and a targeted one also as a black box of the levers. A cause that fits need not predict, since it
must itself be predicted. So these posteriors are mixed by how well each predicts held-out experiments end to end.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import networkx as nx
import torch
from torch import Tensor

from ..mechanisms.gp.posterior import GPPosterior
from ..mechanisms.gp.samples import Samples, mixed
from ..mechanisms.protocol import MechanismData, Wiring
from ..tensors import evenly
from . import stacking
from .held_out import HeldOutNetwork, r2
from .node import LIKELY, Node, graph_of
from .trainer import Trainer, seldom_measured

# With fewer results than this, held-out predictions cannot tell one graph from another.
_LEAST_ROWS = 5
# The comparison makes so many draws, at most at so many experiments.
_DRAWS = 32
_MOST_HELD_OUT = 64
# A variable that the drawn graph predicts this well needs no repair.
_GOOD_R2 = 0.99
# The data speak against a drawn parent if they bring its probability under this, which takes odds of 8 to 1.
_REFUTED = 0.8
# A possible parent's prior chance is weighted by its own r2, but by no less than this.
_LEAST_WEIGHT = 0.05
# A parent's noise is worth asking about from this share of its variance on.
_LEAST_NOISE = 0.005
# Held-out runs often tie. The posterior that has seen all possible parents is then preferred by the first of these
# nats, and by up to the second if its parents give the variable almost exactly.
_CREDIT = (1.0, 4.0)
# From this rank correlation on, a variable is a copy of an objective, and explains nothing of it.
_COPY = 0.98


def repaired(trainer: Trainer, drawn: Sequence[Node]) -> list[Node]:
    """The `p` mechanisms after the repair, given those that were fitted with their drawn parents."""
    if trainer.prior.is_trusted or len(drawn) == 1 or not any(map(_can_learn, drawn)):
        return list(drawn)
    return _Repair(trainer, drawn).result()


def _can_learn(node: Node) -> bool:
    return node.traits.learns_causes and len(node.data) >= _LEAST_ROWS


def _own_error(node: Node) -> Tensor:
    """The mean size of a process's held-out errors, given its measured causes."""
    held_out = node.posterior.held_out()
    return (held_out.values - held_out.predicted).abs().mean()


class _Repair:
    def __init__(self, trainer: Trainer, drawn: Sequence[Node]) -> None:
        self._trainer = trainer
        self._table = trainer.completed()
        self._held_out = HeldOutNetwork(trainer.levers, trainer.experiments, self._table, _DRAWS, _MOST_HELD_OUT)
        order = nx.topological_sort(graph_of(drawn))
        # A variable that never varies has no r2, and can neither explain nor be explained.
        scores = {i: r2(self._held_out.add(drawn[i]), self._held_out.measured(drawn[i])) for i in order}
        self._r2 = {variable: score for variable, score in scores.items() if not math.isnan(score)}
        self._drawn = [self._without_refuted_parents(one) for one in drawn]
        self._graph = graph_of(self._drawn)

    def _without_refuted_parents(self, node: Node) -> Node:
        """Drop the drawn parents that may be children: the data speak against them, and predict them less well."""
        if not _can_learn(node) or node.variable not in self._r2:
            return node
        samples = node.posterior.samples
        d = len(self._trainer.levers)
        later = node.columns.new_tensor([d + i for i, own in self._r2.items() if own < self._r2[node.variable]])
        is_refuted = torch.isin(node.columns, later) & (node.posterior.chances < _REFUTED)
        reads_one = torch.isin(samples.scaling.inputs.columns, node.columns[is_refuted]).any(-1)
        if not is_refuted.any() or reads_one.all():
            return node
        kept = (~reads_one).nonzero()[:, 0]
        samples = samples[kept[evenly(len(kept), len(samples))]]
        chances = node.cause_chances(self._table.shape[1])
        return self._with_samples(node, samples, node.columns[~is_refuted], chances)

    def result(self) -> list[Node]:
        with_parents, black_boxes = self._rivals()
        result = list(self._drawn)
        changed: set[int] = set()
        for variable in self._order:
            if variable in with_parents or variable in black_boxes:
                result[variable] = self._weighed(variable, with_parents.get(variable), black_boxes.get(variable))
            if result[variable] is not self._drawn[variable] or changed & set(self._graph.pred[variable]):
                changed.add(variable)
                self._held_out.add(result[variable])
        return result

    @cached_property
    def _order(self) -> list[int]:
        """Every variable after its parents. Otherwise the best predicted come first, and the objectives last."""
        d = len(self._trainer.levers)
        prior = self._trainer.prior
        graph = self._graph.copy()
        # Of two variables between which only one direction is allowed, the possible cause comes first.
        for column, effect in sorted(prior.forbidden):
            cause = column - d
            if cause >= 0 and (d + effect, cause) not in prior.forbidden and not nx.has_path(graph, cause, effect):
                graph.add_edge(effect, cause)

        ranks = self._table.argsort(dim=0, stable=True).argsort(0).to(self._table)
        is_like_objective = (ranks.mT.corrcoef()[:, list(prior.objectives)].abs() > _COPY).any(-1).tolist()

        def place(variable: int) -> tuple[int, float]:
            group = 1 if variable in prior.objectives else 2 * is_like_objective[variable]
            return group, -self._r2.get(variable, math.inf)

        return list(nx.lexicographical_topological_sort(graph, place))

    def _rivals(self) -> tuple[dict[int, Node], dict[int, Node]]:
        """By variable: the posteriors that have found other parents than the drawn ones, and the black boxes."""
        trainer = self._trainer
        doubtful = [one.variable for one in self._drawn if self._is_doubtful(one)]
        # A pass-or-fail process does not sample its causes, so only a black box can make up for a missing one.
        binary = [i for i in doubtful if self._drawn[i].posterior.is_binary]
        opened = {i: data for i in doubtful if i not in binary and (data := self._with_more_parents(i)) is not None}
        guarded = [i for i in self._guarded() if i in doubtful and (self._graph.pred[i] or i in binary)]
        if trainer.prior.is_unknown:
            # The first fit was the black box, within what is known.
            guarded = []
        others = [(self._drawn[i].mechanism, data) for i, data in opened.items()]
        with_parents = {}
        for node in trainer.fit_with_black_boxes([self._drawn[i] for i in guarded], self._table, others):
            parents = node.data.wiring.parents
            likely = [place for place in range(len(parents)) if node.posterior.chances[place] > LIKELY]
            # A parent's second appearance is its value without noise.
            sensors = tuple(parents[place] for place in likely if parents[place] in parents[:place])
            if sensors or {parents[place] for place in likely} - set(self._graph.pred[node.variable]):
                with_parents[node.variable] = replace(node, sensors=sensors)
        return with_parents, {i: trainer.black_boxes[i] for i in guarded}

    def _is_doubtful(self, node: Node) -> bool:
        """Whether a process predicts poorly as drawn, or needs a lever that may stand in for a missing parent."""
        if not _can_learn(node) or node.variable not in self._r2:
            return False
        before = self._trainer.prior.chances(self._trainer.levers, self._wiring(node))
        after = node.cause_chances(len(self._drawn))
        has_added = any(chance <= LIKELY < after[column] for column, chance in before.items())
        return self._r2[node.variable] < _GOOD_R2 or has_added

    def _wiring(self, node: Node) -> Wiring:
        """A variable's inputs in the graph, without any refuted parent."""
        wiring = self._trainer.drawn_wiring(node.variable, node.mechanism)
        return replace(wiring, parents=tuple(j for j in wiring.parents if j in node.data.wiring.parents))

    def _with_more_parents(self, variable: int) -> MechanismData | None:
        """A variable's data with all that may be its causes, or None if its drawn fit has seen all of those."""
        trainer = self._trainer
        d = len(trainer.levers)
        mechanism = self._drawn[variable].mechanism
        wiring = self._wiring(self._drawn[variable])
        is_seldom = seldom_measured(variable, ~trainer.experiments.means.isnan())
        earlier = {
            i: max(_LEAST_WEIGHT, self._r2[i])
            for i in self._order[: self._order.index(variable)]
            if i in self._r2 and i not in wiring.parents and not is_seldom[i]
        }
        chances = trainer.prior.chances(trainer.levers, wiring, earlier)
        denoised = {i: values for i, values in self._denoised.items() if d + i in chances}
        if not (denoised or any(d + i in chances for i in earlier)):
            return None
        return trainer.data(wiring, mechanism, self._table, chances, denoised)

    @cached_property
    def _denoised(self) -> dict[int, Tensor]:
        """For each noisy variable, its `k` posterior means in the experiments. Where it was held, its value stays."""
        result = {}
        for node in self._drawn:
            data = node.data
            if not _can_learn(node) or node.posterior.is_binary or not self._r2.get(node.variable, 0) > 0:
                continue
            if node.posterior.noise_variance / data.counts.median() > _LEAST_NOISE * data.values.var():
                means = self._trainer.predicted(node, self._table)[data.experiments]
                result[node.variable] = self._table[:, node.variable].index_put((data.experiments,), means)
        return result

    def _guarded(self) -> Iterator[int]:
        """The processes that give the targeted variables. Where none is known to be targeted, all with no child are."""
        pending = list(self._trainer.prior.targeted or (i for i in self._graph if not self._graph[i]))
        for variable in pending:
            if self._drawn[variable].traits.learns_causes:
                yield variable
            else:
                pending += [parent for parent in self._graph.pred[variable] if parent not in pending]

    def _weighed(self, variable: int, with_parents: Node | None, black_box: Node | None) -> Node:
        """Mix a variable's posteriors. Its parents have their final ones by now."""
        held_out = self._held_out
        node = self._drawn[variable]
        measured = held_out.measured(node)
        if with_parents is not None:
            log_odds = stacking.log_odds_of_second(held_out.draw(node), held_out.draw(with_parents), measured)
            credit = (_own_error(node) / _own_error(with_parents)).log().nan_to_num().clamp(*_CREDIT)
            weight = float((log_odds + credit).sigmoid())
            p = len(self._drawn)
            chances = node.cause_chances(p).lerp(with_parents.cause_chances(p), weight)
            sensors = with_parents.sensors if weight > LIKELY else ()
            node = replace(self._mixture(node, with_parents, weight, chances), sensors=sensors)
        if black_box is not None:
            # A black box says nothing about the edges.
            weight = stacking.share_of_second(held_out.draw(node), held_out.draw(black_box), measured)
            chances = node.cause_chances(len(self._drawn))
            node = self._mixture(node, black_box, stacking.discounted(weight, measured), chances)
            node = replace(node, black_box=weight)
        return node

    def _mixture(self, first: Node, second: Node, weight: float, chances: Tensor) -> Node:
        """Give this share of the samples to the second posterior. `chances` are those of the `d + p` causes."""
        samples = mixed(first.posterior.samples, second.posterior.samples, weight)
        columns = torch.cat([first.columns, samples.scaling.inputs.columns[samples.is_cause]])
        return self._with_samples(first, samples, columns, chances)

    def _with_samples(self, node: Node, samples: Samples, columns: Tensor, chances: Tensor) -> Node:
        """A process with other samples, which read only these columns."""
        own: GPPosterior = node.posterior
        data = self._trainer.data(self._wiring(node), node.mechanism, self._table, dict.fromkeys(columns.tolist(), 1.0))
        result = replace(node, data=data)
        # A pass-or-fail posterior may have pooled its rows.
        posterior = replace(
            own, data=own.data if own.is_binary else data, samples=samples, chances=chances[result.columns]
        )
        return replace(result, posterior=posterior)
