"""The two places where we need a hook and Ax has none.

1. Ax gives no notice when a strategy gets its experiment. But `run_trials` refuses a metric that cannot fetch itself
   before it asks the strategy for anything, so ours have to be ready by then.
2. Ax takes a Pareto frontier only from a `TorchAdapter`. For any other it fits a stock GP, which disagrees with
   `predict`. So importing this module wraps that function, which is unchanged for all other strategies.
"""

from functools import wraps
from typing import Any

from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.service.utils import best_point
from ax.storage.json_store.encoders import generation_strategy_to_dict
from ax.storage.json_store.registry import CORE_ENCODER_REGISTRY
from ax.utils.common.equality import object_attribute_dicts_equal

from .adapter import CausalAdapter
from .node import CausalNode, specs_of
from .reporting import meet


class CausalStrategy(GenerationStrategy):
    """A strategy that notices its experiment. It is stored as a plain `GenerationStrategy`, and equals that."""

    def __setattr__(self, name: str, value: Any) -> None:
        is_first = name == "_experiment" and value is not None and self._experiment is None
        super().__setattr__(name, value)
        for spec in specs_of(self._nodes) if is_first else ():
            meet(spec, value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GenerationStrategy) and object_attribute_dicts_equal(vars(self), vars(other))


_stock_frontier = best_point.get_pareto_optimal_parameters


@wraps(_stock_frontier)
def _frontier(experiment: Experiment, generation_strategy: GenerationStrategy, *args: Any, **options: Any) -> Any:
    is_usual = not args and options.get("trial_indices") is None and options.get("use_model_predictions", True)
    is_own = options.get("optimization_config") in (None, experiment.optimization_config)
    if is_usual and is_own and isinstance(generation_strategy.current_node, CausalNode):
        adapter = generation_strategy.adapter
        if isinstance(adapter, CausalAdapter) and (found := adapter.pareto_frontier()) is not None:
            return found
    return _stock_frontier(experiment, generation_strategy, *args, **options)


CORE_ENCODER_REGISTRY[CausalStrategy] = lambda one: generation_strategy_to_dict(one) | {"__type": "GenerationStrategy"}
best_point.get_pareto_optimal_parameters = _frontier
