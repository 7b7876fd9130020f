"""The part of the model check that asks whether the graph is right, and whether it helps."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import networkx as nx
import pandas as pd
import torch

from ..definition.observations import index_of
from ..models.network.belief import Network
from ..models.network.held_out import HeldOutNetwork, coverage, r2
from ..models.network.node import LIKELY, Node
from ..validation import Names, listing
from .findings import Finding

SKILL_COLUMNS = ["r2", "r2_without_graph", "coverage"]
# The scores come from so many draws, at most at so many experiments.
_DRAWS = 128
_MOST_HELD_OUT = 200
# With fewer settings than the first number a variable has no score, and with fewer than the second no verdict.
_SETTINGS_FOR_SCORE = 3
_SETTINGS_FOR_VERDICT = 12
# An edge that was not drawn is worth a warning from this probability on.
_SURE = 0.9
# It must also matter: the repair must remove this share of what is not predicted, and add this much to the r2. Related
# metrics and noisy sensors offer shortcuts that gain less, also where the graph is right.
_SHARE_REPAIRED = 0.3
_LEAST_GAIN = 0.05
# A variable is not predicted if less than this share of its variance is.
_LEAST_R2 = 0.1
# A graph helps if it leaves less than this share of what a black box leaves. It harms if it costs this much of r2.
_HELP = 0.8
_HARM = 0.2


def no_skill(variables: Names, targeted: Sequence[int]) -> pd.DataFrame:
    """The table of `ModelCheck.skill` with no score in it."""
    return pd.DataFrame(index=index_of(variables)[list(targeted)], columns=SKILL_COLUMNS, dtype=float)


def _settings(fitted: Node) -> int:
    return len(fitted.data.settings.unique(dim=0))


class GraphCheck:
    """Checks the graph of a network.

    Args:
        network: The posterior.
        edges: The table of `Campaign.edges`.
        targeted: The positions of the variables that the target involves.
    """

    def __init__(self, network: Network, edges: pd.DataFrame, targeted: Sequence[int]) -> None:
        self._network = network
        self._edges = edges
        self._targeted = targeted
        self._variables = network.levers.variables
        self._values = network.trainer.completed()
        is_drawn = not network.trainer.prior.is_unknown
        # A variable has drawn causes if the user has said anything at all about what moves it.
        moved = {self._variables[i] for i in network.levers.shifts[1].tolist()}
        self._with_drawn_causes = {*edges["effect"][edges["drawn"]], *moved} if is_drawn else set()
        self._judged = {
            one.data.wiring.name: one
            for one in network.nodes
            if _settings(one) >= _SETTINGS_FOR_VERDICT and not one.data.is_binary
        }

    @cached_property
    def skill(self) -> pd.DataFrame:
        """The table of `ModelCheck.skill`."""
        network = self._network
        trainer = network.trainer
        table = no_skill(self._variables, self._targeted)
        scored = [network.nodes[i] for i in self._targeted if _settings(network.nodes[i]) >= _SETTINGS_FOR_SCORE]
        trainer.fit_with_black_boxes(scored, self._values)
        for fitted in scored:
            draws = self._held_out.drawn[fitted.variable]
            measured = self._held_out.measured(fitted)
            inside = torch.nan if fitted.data.is_binary else coverage(draws, measured)
            scores = (
                r2(draws, measured),
                r2(self._held_out.draw(trainer.black_boxes[fitted.variable]), measured),
                inside,
            )
            table.iloc[self._targeted.index(fitted.variable)] = scores
        return table

    def predictions(self, variable: int) -> pd.DataFrame:
        """What the scores rest on: each held-out experiment's "measured" value of a variable, and its "predicted" one.

        "lower" to "upper" is the 95% interval of the measurement. With too few settings for a score there are no rows.
        """
        fitted = self._network.nodes[variable]
        columns = ["measured", "predicted", "lower", "upper"]
        if _settings(fitted) < _SETTINGS_FOR_SCORE:
            return pd.DataFrame(columns=columns, dtype=float)
        draws = self._held_out.drawn[variable]
        measured = self._held_out.measured(fitted)
        ends = draws.measured.quantile(measured.new_tensor([0.025, 0.975]), 0)
        return pd.DataFrame(torch.stack([measured, draws.true.mean(0), *ends], -1).numpy(), columns=columns).dropna()

    @cached_property
    def _held_out(self) -> HeldOutNetwork:
        network = self._network
        held_out = HeldOutNetwork(network.levers, network.experiments, self._values, _DRAWS, _MOST_HELD_OUT)
        for variable in (variable for level in network.dag.levels for variable in level):
            held_out.add(network.nodes[variable])
        return held_out

    def _gain_over_drawn(self, name: Hashable) -> tuple[float, float]:
        """A variable's r2 end to end: with no cause but its drawn ones, and as it is."""
        fitted = self._judged[name]
        as_drawn = fitted.mechanism.fit(data := self._network.trainer.trusted_data(fitted, self._values))
        measured = self._held_out.measured(fitted)
        before = self._held_out.draw(Node(fitted.mechanism, data, as_drawn))
        return r2(before, measured), r2(self._held_out.drawn[fitted.variable], measured)

    def findings(self, variables: pd.DataFrame) -> list[list[Finding]]:
        """By kind, given the model check's table by variable."""
        return [[*self._unused_inputs(), *self._added_edges()], [*self._unpredicted(variables)], [*self._unhelpful()]]

    def _unused_inputs(self) -> Iterator[Finding]:
        levers = self._network.levers
        used = {j for fitted in self._network.nodes for j in fitted.data.wiring.levers}
        unused = [name for name, (j, *_) in levers.inputs.items() if levers.labels[j] == () and j not in used]
        if unused and self._network.trainer.prior.is_trusted:
            text = f"The graph has no edge from {listing(unused)}, so with trust_graph=True no effect is learned."
            yield Finding(1, text, unused)

    @property
    def learning(self) -> list[Hashable]:
        """The variables that have enough results to find out which inputs act on them."""
        if self._network.trainer.prior.is_trusted or not self._network.levers.has_inputs:
            return list(self.missing)
        return [name for name, fitted in self._judged.items() if fitted.traits.learns_causes]

    @cached_property
    def missing(self) -> dict[Hashable, list[Hashable]]:
        """By variable, the causes that the graph surely lacks."""
        levers = self._network.levers
        edges = self._edges
        causes: dict[Hashable, list[Hashable]] = {}
        for cause, effect, _, _ in edges[~edges["drawn"] & (edges["probability"] > _SURE)].itertuples(index=False):
            # Of a lever with an empty label, the user has said that it may act anywhere.
            if effect in self._with_drawn_causes and effect in self._judged and levers.spec.get(cause) != {}:
                causes.setdefault(effect, []).append(cause)
        scores = {effect: self._gain_over_drawn(effect) for effect in causes}
        return {
            effect: causes[effect]
            for effect, (before, after) in scores.items()
            if after - before > max(_LEAST_GAIN, _SHARE_REPAIRED * (1 - before))
        }

    def _added_edges(self) -> Iterator[Finding]:
        for effect, own in self.missing.items():
            text = (
                f"{effect!r} seems to depend on {listing(own)}, which the graph does not show. The model allows for "
                "that. If it makes sense, add it to the graph."
            )
            yield Finding(len(own), text, [effect])

    def _unpredicted(self, variables: pd.DataFrame) -> Iterator[Finding]:
        """The processes that their causes do not predict, and the targeted variables that the settings do not."""
        own = dict(zip(self._variables, variables["r2"], strict=True))
        scores = {
            name: own[name]
            for name, fitted in self._judged.items()
            if fitted.traits.learns_causes and name in self._with_drawn_causes
        }
        scores |= {name: row["r2"] for name, row in self._targeted_scores()}
        if names := [name for name, score in scores.items() if score < _LEAST_R2]:
            text = (
                f"Nothing predicts {listing(names)} so far: in held-out experiments the model does about as well as "
                "the average would, or worse. A cause may be unmeasured, the noise large, or the experiments too few."
            )
            yield Finding(1, text, names)

    def _targeted_scores(self) -> Iterator[tuple[Hashable, dict[Hashable, float]]]:
        for variable, row in zip(self._targeted, self.skill.to_dict("records"), strict=True):
            if self._variables[variable] in self._judged:
                yield self._variables[variable], row

    def _unhelpful(self) -> Iterator[Finding]:
        """A right graph may merely tie with a black box, so a tie counts only where the data also dispute the graph."""
        edges = self._edges
        disputed = {*self.missing, *edges["effect"][edges["probability"] < LIKELY]}
        drawn = nx.DiGraph(edges[edges["drawn"]][["cause", "effect"]].itertuples(index=False))
        for name, row in self._targeted_scores():
            if name not in self._with_drawn_causes or name not in drawn:
                continue
            if not any(self._variables.find(cause) is not None for cause in drawn.pred[name]):
                continue
            with_graph, without = row["r2"], row["r2_without_graph"]
            is_doubted = name in disputed or self._judged[name].black_box > _SURE
            is_tie = 1 - with_graph > max(_LEAST_GAIN, _HELP * (1 - without))
            if with_graph < without - _HARM or (is_doubted and is_tie):
                text = (
                    f"The graph does not help to predict {name!r}: held-out experiments have an r2 of {with_graph:.2f} "
                    f"with it, and of {without:.2f} from the inputs alone. Check its edges, or measure other causes."
                )
                yield Finding(without - with_graph, text, [name])
