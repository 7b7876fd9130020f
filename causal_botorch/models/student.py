"""Student's t, described by its variance."""

from typing import Any

import numpy as np
import scipy.special

# This stands in for infinite degrees of freedom. The distribution is then all but normal.
_MOST_DOF = 1e9


def half_width(dof: Any, level: float = 0.95) -> Any:
    """Return half the width of a central interval of Student's t, in standard deviations.

    Args:
        dof: The degrees of freedom, as a number or an array. They must exceed 2, and may be infinite.
        level: The interval's probability.
    """
    dof = np.minimum(dof, _MOST_DOF)
    quantile = scipy.special.stdtrit(dof, (1 + level) / 2)
    # The standard t has the variance `dof / (dof - 2)`.
    return quantile * np.sqrt(1 - 2 / dof)
