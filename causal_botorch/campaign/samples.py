"""Which variables have single samples that can teach a nonlinear mechanism."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch

from ..definition.graph import Dag
from ..definition.levers import Levers
from ..definition.observations import Observation, stacked
from ..models.by_setting import distinct
from ..models.curvature import Deviations, p_value_of_line

# A regression on features needs so many degrees of freedom within experiments, and has at most so many parents.
_LEAST_DOF = 30
_MOST_PARENTS = 8
# The test takes about so many rows, and at least the second number from each observation.
_MOST_ROWS = 5000
_LEAST_ROWS_EACH = 20
# The chance that a linear system is found to bend at one look.
_FALSE_ALARM = 0.001
# A curve is strong if it adds this share of the variable's variance to a straight line. Real sensors nearly all bend a
# little, and for that a target of values should not lose the linear model's knowledge that few doses are needed.
_STRONG_CURVE = 0.1
# The samples are looked at again each time that their number has grown by this factor, so that most steps need not.
_GROWTH = 1.25


def until_last_look(observations: Sequence[Observation]) -> int:
    """How many of the observations there were when the number of samples last passed a power of `_GROWTH`."""
    rows = 0
    looks = 0
    count = 0
    for place, seen in enumerate(observations, 1):
        rows += len(seen.rows) * (seen.n_samples == 1)
        if rows > _LEAST_DOF and (reached := int(math.log(rows, _GROWTH))) > looks:
            looks = reached
            count = place
    return count


class SampleScatter:
    """What the scatter of some observations' single samples, within their settings, says of each mechanism."""

    def __init__(self, dag: Dag, levers: Levers, observations: Sequence[Observation]) -> None:
        self._dag = dag
        self._levers = levers
        self.observations = observations

    @cached_property
    def _deviations(self) -> dict[int, Deviations]:
        single = [seen for seen in self.observations if seen.n_samples == 1 and len(seen.rows)]
        if not single:
            return {}
        rows = sum(len(seen.rows) for seen in single)
        thinned = [seen.thinned(max(_LEAST_ROWS_EACH, _MOST_ROWS * len(seen.rows) // rows)) for seen in single]
        X, Y, _ = stacked(thinned)
        blocks = {block: place for place, block in enumerate(dict.fromkeys(seen.block for seen in single))}
        of_block = X.new_tensor([blocks[seen.block] for seen in thinned])
        of_block = of_block.repeat_interleave(torch.tensor([len(seen.rows) for seen in thinned]))
        settings, position = distinct(torch.cat([X, of_block[:, None]], -1))
        if len(X) - len(settings) < _LEAST_DOF:
            return {}
        Y, is_held = self._levers.with_held_values(X, Y)

        result = {}
        for variable, parents in enumerate(self._dag.parents):
            if not 0 < len(parents) <= _MOST_PARENTS:
                continue
            is_used = ~(Y[:, [*parents, variable]].isnan().any(-1) | is_held[:, variable])
            samples = Deviations(Y[is_used][:, list(parents)], Y[is_used, variable], position[is_used])
            is_binary = ((samples.values == 0) | (samples.values == 1)).all()
            if samples.dof >= _LEAST_DOF and not is_binary and samples.centered(samples.parents).any():
                result[variable] = samples
        return result

    @property
    def varied(self) -> set[int]:
        """The variables with enough samples whose parents vary. Pass or fail is left to a Gaussian process."""
        return set(self._deviations)

    @cached_property
    def curved(self) -> set[int]:
        """Those of them whose samples contradict a straight line."""
        return self._contradicting_lines(self.varied, 0.0)

    @cached_property
    def strongly_curved(self) -> set[int]:
        """Those of them whose curve is much of their variance."""
        return self._contradicting_lines(self.curved, _STRONG_CURVE)

    def _contradicting_lines(self, variables: set[int], least_share: float) -> set[int]:
        level = _FALSE_ALARM / max(1, len(self._deviations))
        return {i for i in variables if p_value_of_line(self._deviations[i].widely_scattered(), least_share) < level}
