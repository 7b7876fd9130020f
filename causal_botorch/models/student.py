"""Student's t, described by its variance."""

from typing import Any

import numpy as np
import scipy.special


def half_width(dof: Any, level: float = 0.95) -> Any:
    """Half the central interval of this probability, in standard deviations. `dof` may be infinite."""
    dof = np.minimum(dof, 1e9)
    return scipy.special.stdtrit(dof, (1 + level) / 2) * np.sqrt(1 - 2 / dof)
