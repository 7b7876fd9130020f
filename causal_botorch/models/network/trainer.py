"""Give each mechanism its own columns of the data, and fit them all."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...definition.graph import Dag
from ...definition.levers import Levers
from ..mechanisms.choice import wiring_of
from ..mechanisms.gp.mechanism import GP
from ..mechanisms.layer import Points, inputs_of, layers_of
from ..mechanisms.protocol import FitsInBatches, Mechanism, MechanismData, SingleSamples, Wiring, traits
from ..mechanisms.units import PARENT_RANGE, LeverUnits, unit_of
from .graph_prior import GraphPrior, black_box_chances
from .node import Node
from .rows import Experiments
from .scatter import scatter_within


def seldom_measured(variable: int, is_measured: Tensor) -> Tensor:
    """Mark the variables that most results of this one lack, given `k x p` marks of what is there."""
    results = is_measured[is_measured[:, variable]]
    return 2 * results.sum(0) < len(results)


def seldom_measured_ancestors(dag: Dag, variable: int, is_measured: Tensor) -> list[int]:
    """The parents that most results of a variable lack, and in turn theirs, given `k x p` marks of what is there."""
    is_seldom = seldom_measured(variable, is_measured).tolist()
    found = [variable]
    for member in found:
        found += [parent for parent in dag.parents[member] if is_seldom[parent] and parent not in found]
    return found[1:]


class Trainer:
    """Fits the `p` mechanisms of a graph to `k` experiments.

    A parent that was not measured in some experiment, or whose value there is an outlier, has its posterior mean in
    its place. One that is seldom measured has no posterior to speak of, so a mechanism that can take other inputs is
    given that parent's causes instead. With several blocks, a parent's values are those of the average block.

    Args:
        units: How the levers are scaled.
        known_noise: The `p` variances of one sample, or None to learn them.
        offsets: The `k x p` offsets of the experiments' blocks, for the mechanisms that do not learn their own.
        linear: A function that gives the conjugate posterior of the whole graph.
        prior: What else may be a cause of a Gaussian process.

    Attributes:
        black_boxes: By variable, the processes that see only the levers, as far as any have been fitted.
    """

    def __init__(
        self,
        dag: Dag,
        levers: Levers,
        experiments: Experiments,
        units: LeverUnits,
        known_noise: Tensor | None,
        offsets: Tensor,
        linear: Callable[[], Any],
        prior: GraphPrior,
    ) -> None:
        self.prior = prior
        self._dag = dag
        self.levers = levers
        self.experiments = experiments
        self._settings = experiments.settings
        self._units = units
        self._known_noise = known_noise
        self._offsets = offsets
        self._linear = linear
        self._blocks = experiments.rows.blocks[experiments.first_rows]
        self._has_blocks = len(self._blocks.unique()) > 1
        self._believed = experiments.means.clone()
        self._teaches = ~experiments.means.isnan()
        if (clamp := levers.clamp(self._settings)) is not None:
            # A clamped variable says nothing about its own mechanism, but still serves as a parent.
            is_clamped, held = clamp
            self._believed = held.where(is_clamped & ~self._teaches, self._believed)
            self._teaches &= ~is_clamped
        self._nodes: dict[int, Node] = {}
        self.black_boxes: dict[int, Node] = {}

    def fit(self, mechanisms: Sequence[Mechanism]) -> list[Node]:
        """Fit each variable's mechanism."""
        wirings = [self.drawn_wiring(variable, mechanism) for variable, mechanism in enumerate(mechanisms)]
        self._fit_remaining(mechanisms, wirings)

        is_outlier = torch.zeros_like(self._teaches)
        for variable, node in self._nodes.items():
            is_outlier[node.outliers, variable] = True
        if is_outlier.any():
            self._believed = self._believed.masked_fill(is_outlier, torch.nan)
            for wiring in wirings:
                if is_outlier[self._teaches[:, wiring.variable]][:, list(wiring.parents)].any():
                    del self._nodes[wiring.variable]
            self._fit_remaining(mechanisms, wirings)
        return [self._nodes[variable] for variable in range(len(mechanisms))]

    def drawn_wiring(self, variable: int, mechanism: Mechanism) -> Wiring:
        """A variable's inputs in the graph."""
        bypassed = []
        if traits(mechanism).takes_any_inputs:
            bypassed = seldom_measured_ancestors(self._dag, variable, ~self._believed.isnan())
        # An input with no edge is for a process to place. A user's model takes the columns that were drawn for it.
        has_loose_inputs = self.prior.is_unknown or not traits(mechanism).takes_drawn_inputs
        return wiring_of(self._dag, self.levers, variable, bypassed, has_loose_inputs=has_loose_inputs)

    def _fit_remaining(self, mechanisms: Sequence[Mechanism], wirings: Sequence[Wiring]) -> None:
        """Fit in rounds. Each takes all the mechanisms whose inputs are measured, or can be predicted by now."""
        while remaining := [wiring for wiring in wirings if wiring.variable not in self._nodes]:
            table = self.completed()
            ready = [wiring for wiring in remaining if self._has_inputs(wiring, table)]
            pairs = [(mechanisms[wiring.variable], wiring) for wiring in ready]
            for node in _fit_side_by_side([(own, self._as_drawn(wiring, own, table)) for own, wiring in pairs]):
                self._nodes[node.variable] = node

    def _has_inputs(self, wiring: Wiring, table: Tensor) -> bool:
        if self._has_blocks and not self._nodes.keys() >= set(wiring.parents):
            return False
        return not table[self._teaches[:, wiring.variable]][:, list(wiring.parents)].isnan().any()

    def completed(self) -> Tensor:
        """The `k x p` believed means. The mechanisms that are fitted fill their gaps and take their offsets off."""
        table = self._believed.clone()
        has_gaps = table.isnan().any(0).tolist()
        for variable in (variable for level in self._dag.levels for variable in level):
            if variable not in self._nodes or not (has_gaps[variable] or self._has_blocks):
                continue
            predicted = self.predicted(self._nodes[variable], table)
            values = table[:, variable]
            residuals = (values - predicted).where(self._teaches[:, variable], torch.nan)
            for block in self._blocks.unique() if self._has_blocks else ():
                is_member = (self._blocks == block) & self._teaches[:, variable]
                values = values - is_member * residuals[is_member].nanmean().nan_to_num()
            table[:, variable] = predicted.where(values.isnan(), values)
        return table

    def predicted(self, node: Node, table: Tensor) -> Tensor:
        """A mechanism's `k` means at its inputs in a `k x p` table, with NaN where one of those is missing."""
        wiring = node.data.wiring
        (layer,) = layers_of([wiring], [node.posterior], table)
        means = layer.mean(Points(self._settings, table.nan_to_num()))[0].nan_to_num(0.0, 0.0, 0.0)
        return means.masked_fill(table[:, list(wiring.parents)].isnan().any(-1), torch.nan)

    def _as_drawn(self, wiring: Wiring, mechanism: Mechanism, table: Tensor) -> MechanismData:
        """A mechanism's data with its drawn parents. A Gaussian process has the levers that may act on it too."""
        if traits(mechanism).learns_causes:
            return self.data(wiring, mechanism, table, self.prior.chances(self.levers, wiring))
        return self._data(wiring, mechanism, table)

    def trusted_data(self, node: Node, table: Tensor) -> MechanismData:
        """A variable's data with no cause but those that were drawn."""
        return self._data(self.drawn_wiring(node.variable, node.mechanism), node.mechanism, table)

    def fit_with_black_boxes(
        self, nodes: Sequence[Node], table: Tensor, others: Sequence[tuple[Mechanism, MechanismData]] = ()
    ) -> list[Node]:
        """Give these variables `black_boxes` if they have none. Return the fits of `others`, which share the batch."""
        fits = list(others)
        for node in nodes:
            if node.variable not in self.black_boxes:
                wiring = Wiring(node.variable, node.data.wiring.name, (), (), (), ())
                data = self.data(wiring, GP(), table, black_box_chances(self.levers))
                fits.append(
                    (node.mechanism if node.traits.learns_causes else GP(), replace(data, most_causes=torch.inf))
                )
        found = _fit_side_by_side(fits)
        self.black_boxes |= {node.variable: node for node in found[len(others) :]}
        return found[: len(others)]

    def data(
        self,
        drawn: Wiring,
        mechanism: Mechanism,
        table: Tensor,
        chances: Mapping[int, float],
        denoised: Mapping[int, Tensor] | None = None,
    ) -> MechanismData:
        """The data of a mechanism that learns its causes.

        Args:
            drawn: Its inputs in the graph.
            table: The `k x p` values of the variables.
            chances: By column, the prior chance of each possible cause.
            denoised: For some parents, `k` values without their noise. Each is one more parent, after the others.
        """
        d = len(self.levers)
        denoised = denoised or {}
        read = sorted(column - d for column in chances if column >= d)
        parents = (*read, *denoised)
        levers = tuple(j for j in self.levers.graph_order if j in chances)
        effects = dict(zip(drawn.levers, drawn.nominal_effects, strict=True))
        names = (*(self._dag.variables[j] for j in parents), *(self.levers.names[j] for j in levers))
        wiring = Wiring(drawn.variable, drawn.name, parents, levers, names, tuple(effects.get(j, 0.0) for j in levers))

        data = self._data(drawn, mechanism, table)
        slope_of = dict(zip(drawn.parents, data.slopes.tolist(), strict=False))
        slopes = [*(slope_of.get(j, 0.0) for j in read), *[0.0] * len(denoised), *wiring.nominal_effects]
        inputs = inputs_of(wiring, Points(data.settings, table[data.experiments]))
        for place, values in enumerate(denoised.values(), len(read)):
            inputs[:, place] = values[data.experiments]
        # Either form of a noisy parent may be the cause, so the two share its chance of not being one.
        prior = [1 - (1 - chances[d + j]) ** (0.5 if j in denoised else 1) for j in parents]
        return replace(
            data,
            wiring=wiring,
            inputs=inputs,
            slopes=table.new_tensor(slopes),
            chances=table.new_tensor([*prior, *(chances[j] for j in levers)]),
            bounds=self._bounds(wiring, table),
            held_bounds=self._held_bounds()[:, list(parents)],
            most_causes=self.prior.most_causes,
        )

    def _bounds(self, wiring: Wiring, table: Tensor) -> Tensor:
        return torch.cat([self._ranges(wiring.parents, table), self._units.bounds[:, list(wiring.levers)]], -1)

    def _data(self, wiring: Wiring, mechanism: Mechanism, table: Tensor) -> MechanismData:
        experiments = self.experiments
        variable = wiring.variable
        used = self._teaches[:, variable].nonzero()[:, 0]
        first_rows = experiments.first_rows[used]
        slopes, variances = scatter_within(experiments, variable, wiring.parents, self._teaches[:, variable])
        if self._known_noise is not None:
            variances = self._known_noise[variable].expand_as(variances)
        values = experiments.means[used, variable]
        if not traits(mechanism).learns_blocks:
            values = values - self._offsets[used, variable]
        samples = experiments.rows.Y[:, variable]
        inputs = inputs_of(wiring, Points(self._settings[used], table[used]))
        return MechanismData(
            wiring=wiring,
            inputs=inputs,
            values=values,
            counts=experiments.counts[used, variable],
            reported_variance=experiments.rows.Yvar[first_rows, variable],
            sample_variance=variances[used],
            slopes=torch.cat([slopes, slopes.new_tensor(wiring.nominal_effects)]),
            chances=inputs.new_ones(inputs.shape[1]),
            bounds=self._bounds(wiring, table),
            settings=self._settings[used],
            lever_units=self._units,
            blocks=self._blocks[used],
            experiments=used,
            is_binary=bool(((samples == 0) | (samples == 1) | samples.isnan()).all()),
            linear=self._linear,
            samples=partial(self._samples, wiring, used, inputs, values),
            held_bounds=self._held_bounds()[:, list(wiring.parents)],
            knows_noise=self._known_noise is not None,
            n_experiments=len(self._settings),
        )

    def _samples(self, wiring: Wiring, used: Tensor, inputs: Tensor, values: Tensor) -> SingleSamples:
        """The rows of the `n` used experiments, whose `n x m` inputs and `n` values stand in where they have none."""
        experiments = self.experiments
        rows = experiments.rows
        place = torch.full_like(experiments.first_rows, -1).index_put((used,), torch.arange(len(used)).to(used))
        position = place[experiments.position]
        Y, is_held = self.levers.with_held_values(rows.X, rows.Y)
        is_held = is_held[experiments.first_rows[used]][:, list(wiring.parents)]
        is_held = torch.constant_pad_nd(is_held, (0, len(wiring.levers)), True)

        own_inputs = inputs_of(wiring, Points(rows.X, Y))
        own_values = Y[:, wiring.variable] - self._offsets[experiments.position, wiring.variable]
        is_kept = (position >= 0) & ~own_inputs.isnan().any(-1) & ~own_values.isnan()
        without_rows = (position[is_kept].bincount(minlength=len(used)) == 0).nonzero()[:, 0]
        position = torch.cat([position[is_kept], without_rows])
        return SingleSamples(
            inputs=torch.cat([own_inputs[is_kept], inputs[without_rows]]),
            values=torch.cat([own_values[is_kept], values[without_rows]]),
            counts=torch.cat([rows.n_samples[is_kept], experiments.counts[used[without_rows], wiring.variable]]),
            position=position,
            is_held=is_held[position],
        )

    def _held_bounds(self) -> Tensor:
        """The `2 x p` bounds of the levers that hold each variable at their dose, or NaN where none does."""
        result = self._units.bounds.new_full((2, len(self._dag)), torch.nan)
        switching, variables, _ = self.levers.clamps
        for dose, switch in self.levers.switches.items():
            result[:, variables[switching == switch]] = self._units.bounds[:, [dose]]
        return result

    def _ranges(self, variables: Iterable[int], table: Tensor) -> Tensor:
        """The `2 x m` ranges of interest of some variables."""
        columns = list(variables)
        values = table[:, columns]
        count = (~values.isnan()).sum(0).clamp_min(1)
        mean = values.nansum(0) / count
        variance = (values - mean).square().nansum(0) / count
        # Until there are several experiments, the noise and the nominal effects must say how much a variable moves.
        within = self.experiments.deviations[:, columns].square().nanmean(0).nan_to_num()
        nominal = self.levers.shift(torch.diag(self._units.per_unit))[:, columns].square().sum(0)
        variance = variance + (within + nominal) / count**2
        half = PARENT_RANGE * unit_of(mean, variance)
        return torch.stack([mean - half, mean + half])


def _fit_side_by_side(fits: Sequence[tuple[Mechanism, MechanismData]]) -> list[Node]:
    """Fit each mechanism to its data, in one batch for each kind that allows it."""
    posteriors: dict[int, Any] = {}
    for kind in dict.fromkeys(type(mechanism) for mechanism, _ in fits):
        members = {place: fit for place, fit in enumerate(fits) if type(fit[0]) is kind}
        mechanisms, data = zip(*members.values(), strict=True)
        if isinstance(mechanisms[0], FitsInBatches):
            found = mechanisms[0].fit_batch(mechanisms, data)
        else:
            found = [mechanism.fit(own) for mechanism, own in members.values()]
        posteriors.update(zip(members, found, strict=True))
    return [Node(*fit, posteriors[place]) for place, fit in enumerate(fits)]
