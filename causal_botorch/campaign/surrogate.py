"""Which mechanism each variable has, given the data so far, and why."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import networkx as nx
import torch
from torch import Tensor

from ..decision.measured import Measured
from ..definition.observations import Observation, blocks_of, stacked
from ..models.base import CausalModel
from ..models.by_setting import BySetting, distinct
from ..models.lack_of_fit import LackOfFit, can_test, significant
from ..models.mechanisms.features.mechanism import Features
from ..models.mechanisms.gp.mechanism import GP
from ..models.mechanisms.linear import Linear
from ..models.mechanisms.protocol import Mechanism, traits
from ..models.network.trainer import seldom_measured_ancestors
from ..screens.model.belief import Screen
from ..validation import listing
from .blocks import screen_of, without_offsets
from .factory import ModelFactory

# The chance that a linear system is found to lack fit at one look. A campaign looks at every step.
_FALSE_ALARM = 0.001
# Once so many variables lack fit, and this share of those tested, a straight line is no longer presumed of the others.
# Otherwise a variable with too many inputs to test would stay linear for lack of evidence, and be far too sure.
_SEVERAL_MISFITS = 2
_SHARE_OF_MISFITS = 0.25
# The test and the comparison with measured means use about this many rows, so that a step does not grow with them.
_ROWS = 5000
_LEAST_ROWS_EACH = 50
# With results under fewer settings than this, a variable has nothing to gain from bypassing a missing parent.
_LEAST_SETTINGS_TO_BYPASS = 3
# Outliers are a minority, so a model that sets this share of the runs at the full fidelity aside is wrong about them.
_TOO_MANY_OUTLIERS = 0.5


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The choice of mechanisms, which follows from the data alone, and the model that they make.

    Attributes:
        observations: The campaign's, with the values of its formulas filled in.
        running: The linear model after all their rows, which knows nothing of blocks or standard errors.
        held_by: Why the campaign's method keeps "auto" to the linear model, if it does.
    """

    factory: ModelFactory
    observations: tuple[Observation, ...]
    running: CausalModel
    held_by: str | None

    @cached_property
    def settings(self) -> Tensor:
        """The `k x d` distinct settings that were observed."""
        if not self.observations:
            return self.factory.indexed.levers.row({})[None][:0]
        return distinct(torch.stack([seen.setting for seen in self.observations]))[0]

    @cached_property
    def _blocks(self) -> Screen | None:
        """The linear belief about the blocks' offsets, if there are several."""
        if len(blocks_of(self.observations)) < 2:
            return None
        return screen_of(self.factory.indexed, self.observations, self.running)

    @cached_property
    def without_offsets(self) -> tuple[Observation, ...]:
        """The observations as a linear model takes them to have been in the average block."""
        return self.observations if self._blocks is None else without_offsets(self.observations, self._blocks)

    @cached_property
    def linear(self) -> CausalModel:
        """The linear model of all observations."""
        if self._blocks is None and all(seen.sem is None for seen in self.observations):
            return self.running
        return self.factory.linear(self.without_offsets)

    @cached_property
    def _obstacle(self) -> str | None:
        """Why "auto" cannot choose a nonlinear mechanism, if it cannot."""
        if self.factory.indexed.unknown is not None:
            return self.factory.keeps_lines
        return self.factory.keeps_lines or self.held_by or self.factory.too_large

    @property
    def starts_nonlinear(self) -> bool:
        """Whether "auto" means a Gaussian process from the first experiment on."""
        return self.factory.indexed.unknown is not None or (self._obstacle is None and self.factory.learns_over_a_range)

    @property
    def weighs_by_errors(self) -> bool:
        """Whether a result's standard errors count. For a target of values, lines weigh it by its samples alone."""
        indexed = self.factory.indexed
        is_as_in_paper = indexed.target.is_plain and not (self._curves or self.starts_nonlinear)
        return indexed.dag is not None and not is_as_in_paper

    @cached_property
    def _below_holds(self) -> set[Hashable]:
        """The descendants of the variables that are held over a range, where nothing speaks for a straight line."""
        indexed = self.factory.indexed
        levers = indexed.levers
        if self._obstacle is not None or indexed.dag is None or not levers.switches:
            return set()
        graph = indexed.dag.as_digraph()
        _, variables, values = levers.clamps
        return {name for i in variables[values.isnan()].tolist() for name in nx.descendants(graph, levers.variables[i])}

    @cached_property
    def _taught_by_samples(self) -> list[Hashable]:
        """The "auto" variables that learn a curve from single samples: where those show one, or below a hold."""
        indexed = self.factory.indexed
        if self._obstacle is not None or None not in indexed.mechanisms:
            return []
        scatter = self.factory.sample_scatter(self.observations)
        names = indexed.levers.variables
        curved = scatter.curved
        if indexed.target.is_plain and not self.starts_nonlinear:
            # A slight curve is not worth the closed forms and the prior mass at zero, until the means show it too.
            curved = {i for i in curved if i in scatter.strongly_curved or names[i] in self.misfits}
        chosen = [i for i in sorted(scatter.varied) if i in curved or names[i] in self._below_holds]
        return [names[i] for i in chosen if indexed.mechanisms[i] is None]

    @cached_property
    def mechanisms(self) -> list[Mechanism]:
        """The mechanism of each of the `p` variables."""
        indexed = self.factory.indexed
        variables = indexed.levers.variables
        curved: Any = ()
        if self.starts_nonlinear:
            curved = variables.names
        elif self._obstacle is None and None in indexed.mechanisms:
            curved = {*self.misfits, *self._unproven, *self._without_parents, *self._below_holds}
        chosen: dict[Hashable, Mechanism] = dict.fromkeys(curved, GP())
        chosen |= dict.fromkeys(self._taught_by_samples, Features())
        linear = Linear()
        pairs = zip(variables, indexed.mechanisms, strict=True)
        return [declared or chosen.get(name, linear) for name, declared in pairs]

    @property
    def needs_initial_design(self) -> bool:
        """Whether some mechanism is nonlinear, and knows nothing until settings differ."""
        if self.factory.indexed.levers.unlabelled:
            return bool(self._curves)
        return any(not traits(mechanism).learns_from_samples for mechanism in self._curves.values())

    @cached_property
    def _curves(self) -> dict[Hashable, Mechanism]:
        """By variable, the mechanisms that are no straight lines."""
        pairs = zip(self.factory.indexed.levers.variables, self.mechanisms, strict=True)
        return {name: mechanism for name, mechanism in pairs if not traits(mechanism).is_straight}

    @property
    def is_nonlinear(self) -> bool:
        return bool(self._curves)

    @property
    def family(self) -> str:
        """What `Campaign.mechanisms` says: "curved" or "linear"."""
        return "curved" if self._curves else "linear"

    @cached_property
    def model(self) -> CausalModel:
        """The model of those mechanisms. If all are linear it has the closed forms."""
        if not self._curves:
            return self.linear
        offsets = None
        if not all(traits(mechanism).learns_blocks for mechanism in self.mechanisms) and self._blocks is not None:
            offsets = self._blocks.offsets
        assert self.factory.indexed.dag is not None
        network = partial(
            self.factory.network, observations=self.observations, offsets=offsets, dag=self.factory.indexed.dag
        )
        model = network(self.mechanisms)
        if not (dismissed := self._dismissed_at_full_fidelity(model)):
            return model
        return network([GP(outliers=False) if i in dismissed else one for i, one in enumerate(self.mechanisms)])

    def _dismissed_at_full_fidelity(self, model: CausalModel) -> list[int]:
        """The default processes that set most full runs aside. A few of those may well differ from all cheap ones."""
        if not (fidelity := self.factory.indexed.fidelity) or not self.observations:
            return []
        settings, outliers = model.beliefs[0][1].outliers()
        shares = outliers[fidelity.is_full(settings)].isfinite().double().mean(0)
        return [i for i, one in enumerate(self.mechanisms) if shares[i] >= _TOO_MANY_OUTLIERS and one == GP()]

    @cached_property
    def _some_rows(self) -> tuple[Tensor, Tensor, Tensor]:
        most = max(_LEAST_ROWS_EACH, _ROWS // max(1, len(self.observations)))
        observations = self.observations if self.starts_nonlinear else self.without_offsets
        empty = Observation.empty(self.factory.indexed.levers)
        return stacked([seen.thinned(most) for seen in observations] or [empty])

    @cached_property
    def _presumed_linear(self) -> list[Hashable]:
        """The variables of which a straight line is expected."""
        bending = set(self.expected_to_bend())
        return [name for name in self.factory.indexed.levers.variables if name not in bending]

    @cached_property
    def _lack_of_fit(self) -> LackOfFit | None:
        """The test of the linear model, or None if there is nothing to test or it would take too long."""
        if len(self.observations) < 2 or self.starts_nonlinear or not self._presumed_linear:
            return None
        learned = bool(self.factory.problem.learn_effects)
        _, belief = self.linear.beliefs[0]
        if not can_test(belief.dag, len(belief.levers) * learned, len(self.observations)):
            return None
        return LackOfFit(BySetting.of(belief.dag, belief.levers, *self._some_rows), belief, learn_effects=learned)

    @cached_property
    def misfits(self) -> list[Hashable]:
        """The variables whose means contradict straight lines, the worst first, unless none was expected of them."""
        if self._lack_of_fit is None:
            return []
        names = significant(self.linear.beliefs[0][1].dag, self._lack_of_fit.overall(), _FALSE_ALARM)
        return [name for name in names if name in self._presumed_linear]

    @cached_property
    def _unproven(self) -> list[Hashable]:
        """Where many variables lack fit, the other "auto" ones whose straight lines the data have not borne out."""
        if self._lack_of_fit is None:
            return []
        if len(self.misfits) < max(_SEVERAL_MISFITS, _SHARE_OF_MISFITS * len(self._presumed_linear)):
            return []
        indexed = self.factory.indexed
        entries = zip(indexed.levers.variables, indexed.mechanisms, self._lack_of_fit.bears_out_lines(), strict=True)
        unproven = [name for name, declared, is_borne_out in entries if declared is None and not is_borne_out]
        return [name for name in unproven if name in self._presumed_linear and name not in self.misfits]

    @cached_property
    def _without_parents(self) -> list[Hashable]:
        """The variables of which most results lack a parent, and so would teach a linear regression nothing."""
        dag = self.factory.indexed.dag
        if dag is None or len(self.observations) < _LEAST_SETTINGS_TO_BYPASS or not self._some_rows[1].isnan().any():
            return []
        X, Y, _ = self._some_rows
        settings, position = distinct(X)
        is_measured = Y.new_zeros(len(settings), len(dag)).index_add(0, position, (~Y.isnan()).to(Y)) > 0
        candidates = (is_measured.sum(0) >= _LEAST_SETTINGS_TO_BYPASS).nonzero()[:, 0].tolist()
        return [dag.variables[i] for i in candidates if seldom_measured_ancestors(dag, i, is_measured)]

    def expected_to_bend(self) -> list[Hashable]:
        """The variables of which no straight line was ever expected, so that a curve in them is no finding."""
        indexed = self.factory.indexed
        bending = self._below_holds
        return [
            name
            for name, declared in zip(indexed.levers.variables, indexed.mechanisms, strict=True)
            if (self.starts_nonlinear or name in bending if declared is None else not traits(declared).is_straight)
        ]

    def _left_linear(self) -> list[Hashable]:
        """The variables that lack fit, and are linear all the same."""
        return [name for name in self.misfits if name not in self._curves]

    @property
    def reason(self) -> str:
        """Why these mechanisms are in use, in a sentence or two."""
        indexed = self.factory.indexed
        if indexed.unknown is not None:
            declared = zip(indexed.levers.variables, indexed.mechanisms, strict=True)
            fixed = [name for name, mechanism in declared if not traits(mechanism).learns_causes]
            if len(fixed) == len(indexed.mechanisms):
                return "Every mechanism was given, and none is a Gaussian process, so no edge is learned."
            exception = f" The mechanism of {listing(fixed)} was given." if fixed else ""
            return f"The graph is unknown, so Gaussian processes learn what causes each variable.{exception}"
        if all(mechanism == GP() for mechanism in indexed.mechanisms):
            return "Nonlinear mechanisms were asked for."
        if all(traits(mechanism).learns_causes for mechanism in indexed.mechanisms):
            return "Nonlinear mechanisms are in use, with the options that were given."
        pairs = zip(indexed.levers.variables, indexed.mechanisms, strict=True)
        given = [name for name, mechanism in pairs if mechanism is not None and not traits(mechanism).is_straight]
        sentences = [f"The mechanism of {listing(given)} was given."] if given else []
        if self.starts_nonlinear and None in indexed.mechanisms:
            sentences.append(
                "The inputs' effects are learned over a range of values, where they need not be straight lines."
            )
        if self._below_holds and None in indexed.mechanisms:
            sentences.append("Variables are held over a range of values, where their effects need not be straight.")
        if self._taught_by_samples:
            sentences.append(f"Single samples teach the curves of {listing(self._taught_by_samples)}.")
        if self._obstacle is not None:
            sentences.append(self._obstacle)
        if self.misfits:
            sentences.append(f"Straight lines do not fit the means of {listing(self.misfits)}.")
        if self._obstacle is None and self._unproven:
            sentences.append(f"So they are not presumed of {listing(self._unproven)} either.")
        if self._obstacle is None and not self.starts_nonlinear and self._without_parents:
            sentences.append(f"Most results of {listing(self._without_parents)} lack one of its causes.")
        return " ".join(sentences) or "The data do not contradict straight lines."

    @property
    def advice(self) -> str:
        """What the model check says after naming a lack of fit."""
        if self._curves and not self._left_linear():
            return "Nonlinear mechanisms are in use, and allow for this."
        return f"{self._obstacle or ''} The linear model is in use, so measure the recommendation.".lstrip()

    def fallback_warnings(self) -> list[str]:
        """What to say if the problem's size alone keeps "auto" from a nonlinear mechanism that it would choose."""
        if self.factory.too_large is None or self._obstacle is not self.factory.too_large:
            return []
        if not (self.factory.learns_over_a_range or self.misfits):
            return []
        return [f'{self.factory.too_large} Straight lines are used instead. Pass mechanisms="linear" if that is meant.']

    def measured(self) -> Measured:
        """The sample means by setting, at full fidelity."""
        is_full = self.factory.indexed.fidelity.is_full(self._some_rows[0])
        return Measured.of(*(part[is_full] for part in self._some_rows), lacks_fit=bool(self._left_linear()))
