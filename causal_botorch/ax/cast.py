"""The transform that Ax puts before every adapter, without what it does to a hierarchy."""

from typing import Any

from ax.adapter.data_utils import ExperimentData
from ax.adapter.transforms import cast
from ax.core.search_space import SearchSpace


class Cast(cast.Cast):
    """Gives values their parameters' types, and makes none up for a parameter that does not apply.

    Ax's own makes them up for `fixed_parameters` too, and fails if the hierarchy has a derived parameter.
    """

    def __init__(self, search_space: SearchSpace, **arguments: Any) -> None:
        super().__init__(search_space.flatten() if search_space.is_hierarchical else search_space, **arguments)

    def transform_experiment_data(self, experiment_data: ExperimentData) -> ExperimentData:
        # The adapter reads the experiment itself.
        return experiment_data
