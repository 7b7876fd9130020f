"""Whether another batch is worth running."""

from collections.abc import Sequence

import numpy as np

from ..campaign.plan import DOUBTFUL
from ..definition.levers import Setting
from .findings import Findings

# A gain is nothing if it is under this share of the distance that is left, or of the middle half of the results.
_NEGLIGIBLE = 0.01
# It must also be under this share of the best so far's 95% interval, since a few very poor results widen that half.
_SHARE_OF_INTERVAL = 0.02
# With fewer settings than this, a model that has to learn every effect is sure of itself for lack of evidence.
_LEAST_SETTINGS = 12
# A model has to predict this share of the variation of each targeted variable before its word ends a campaign.
_LEAST_R2 = 0.5


def should_stop(found: Findings, batch: Sequence[Setting]) -> bool:
    return is_negligible(found, batch) and reason_to_go_on(found, batch) is None


def is_negligible(found: Findings, batch: Sequence[Setting]) -> bool:
    """Whether a batch's expected gain is known, and as good as none."""
    gain = found.expected_gain(batch)
    if gain > _SHARE_OF_INTERVAL * (found.lead.upper - found.lead.lower):
        return False
    if found.measure == "distance":
        return gain <= _NEGLIGIBLE * found.lead.value
    if not found.ranked:
        return gain == 0
    lower, upper = np.percentile([found.score(one.mean) for one in found.ranked], [25, 75])
    return bool(gain <= _NEGLIGIBLE * (upper - lower))


def reason_to_go_on(found: Findings, batch: Sequence[Setting]) -> str | None:
    """Why a batch that should gain nothing is no reason to stop, as a clause, if it is not."""
    best = found.best
    if found.problem.pareto:
        return "that figure leaves out the rest of the frontier"
    if not all(found.fidelity.is_full(found.levers.row(setting)) for setting in batch):
        return "runs at full fidelity may gain more"
    if best.probability_feasible < DOUBTFUL:
        return "the best so far may not keep the limits"
    if best.is_leap or (found.names_actions and not found.samples_of(best.setting)):
        return "the best so far is untried, and may disappoint"
    enough = min(_LEAST_SETTINGS, len(found.domain.by_label) or _LEAST_SETTINGS)
    learns_all = found.has_inputs or found.is_curved
    if len({found.score(one.mean) for one in found.ranked}) < 2 or (learns_all and len(found.conditions) < enough):
        return "too few results differ yet to show how much there is to gain"
    if learns_all and len(found.conditions) != len(found.domain.by_label) and (found.skill["r2"] < _LEAST_R2).any():
        return "the model predicts too little yet to know that"
    return None
