"""What an analysis is given."""

from typing import NamedTuple

from ax.adapter.base import Adapter
from ax.analysis.analysis import Analysis
from ax.core.analysis_card import AnalysisCardBase
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ..adapter import CausalAdapter
from ..node import adapter_of


class State(NamedTuple):
    """The arguments of Ax's `Analysis.compute`, where the model is ours."""

    experiment: Experiment
    strategy: GenerationStrategy | None
    adapter: CausalAdapter

    @classmethod
    def of(
        cls, experiment: Experiment | None, strategy: GenerationStrategy | None, adapter: Adapter | None
    ) -> "State | None":
        """None if the model is another."""
        adapter = adapter or adapter_of(strategy)
        if not isinstance(adapter, CausalAdapter):
            return None
        return cls(experiment or adapter._experiment, strategy, adapter)

    def card_of(self, analysis: Analysis) -> AnalysisCardBase:
        return analysis.compute_or_error_card(*self)

    def count_arms(self) -> int:
        """How many different arms have a result."""
        return len({arm for record in self.adapter.trials().records.values() for arm in record.observed})
