"""The places where we need a hook and Ax has none.

Importing this module wraps the functions of Ax that are listed at its end. Other strategies work as before.

1. Ax gives no notice when a strategy gets its experiment or its client. But `run_trials` refuses a metric that cannot
   fetch itself before it asks the strategy for anything, and only the client knows its `random_seed`.
2. Ax gives no notice of new data, from which formulas give further metrics.
3. Ax's SQL storage drops weights and sums from the goals, and cannot read a hierarchy on numbers or flags.
4. Ax takes best trials, sensitivities and surfaces only from a `TorchAdapter`. For any other it fits a stock GP, which
   disagrees with `predict`, or shows a card that waits for ever.
"""

import inspect
import json
import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from importlib import import_module
from typing import Any

import numpy as np
from ax.adapter import cross_validation
from ax.adapter.transforms import cast
from ax.analysis import best_trials
from ax.analysis.healthcheck import baseline_improvement
from ax.analysis.plotly.surface import utils as surface_utils
from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.core.parameter import DerivedParameter, Parameter
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.service.utils import best_point, best_point_utils
from ax.service.utils.best_point_mixin import BestPointMixin
from ax.storage.json_store.encoders import generation_strategy_to_dict
from ax.storage.json_store.registry import CORE_ENCODER_REGISTRY
from ax.storage.sqa_store.with_db_settings_base import WithDBSettingsBase
from ax.utils.common.equality import object_attribute_dicts_equal

from ..errors import InputError
from .adapter import CausalAdapter
from .best import BestArms
from .cards.stand_ins import STAND_INS, Method
from .cards.state import State
from .formulas import work_out
from .goal_texts import has_goal_texts, keep_goal_texts, restore_goals
from .goals import sums_of
from .node import adapter_of, specs_of
from .reporting import meet
from .trial_cache import TrialCache

Stock = Callable[..., Any]


class CausalStrategy(GenerationStrategy):
    """A strategy that notices its experiment. It is stored as a plain `GenerationStrategy`, and equals that."""

    def __setattr__(self, name: str, value: Any) -> None:
        is_first = name == "_experiment" and value is not None and self._experiment is None
        super().__setattr__(name, value)
        for spec in specs_of(self._nodes) if is_first else ():
            meet(spec, value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GenerationStrategy) and object_attribute_dicts_equal(vars(self), vars(other))


def _set_strategy(stock: Stock, client: Client, generation_strategy: GenerationStrategy) -> None:
    if getattr(generation_strategy, "__name__", None) == "causal_generation_strategy":
        raise InputError("Pass the strategy, and not the function that makes it: causal_generation_strategy().")
    specs = specs_of(getattr(generation_strategy, "_nodes", ()))
    for spec in specs:
        spec.take_seed(client._random_seed)
    is_stale = bool(specs) and client.db_settings_set and keep_goal_texts(client._experiment)
    stock(client, generation_strategy)
    if is_stale:
        client._save_experiment_to_db_if_possible(client._experiment)


def _save_experiment(stock: Stock, client: Client, experiment: Experiment) -> bool:
    is_ours = specs_of(getattr(client._maybe_generation_strategy, "_nodes", ())) or has_goal_texts(experiment)
    if is_ours and client.db_settings_set:
        keep_goal_texts(experiment)
    return stock(client, experiment)


def _load_experiment(stock: Stock, client: WithDBSettingsBase, *args: Any, **options: Any) -> Any:
    experiment, strategy = stock(client, *args, **options)
    if experiment is not None:
        restore_goals(experiment)
    return experiment, strategy


def _load_parameter(stock: Stock, decoder: Any, parameter_sqa: Any) -> Any:
    """The database has the values of a parent as text, on which Ax fails if they are numbers or flags."""
    if parameter_sqa.dependents:
        values = parameter_sqa.choice_values or [parameter_sqa.fixed_value]
        by_text = {value if isinstance(value, str) else json.dumps(value): value for value in values}
        parameter_sqa.dependents = {by_text.get(key, key): names for key, names in parameter_sqa.dependents.items()}
    return stock(decoder, parameter_sqa)


def _with_formulas(stock: Stock, client: Client, *args: Any, **options: Any) -> Any:
    result = stock(client, *args, **options)
    for spec in specs_of(getattr(client._maybe_generation_strategy, "_nodes", ())):
        # The data are in. What is wrong with the experiment is for the next trial to refuse.
        with suppress(InputError):
            if spec.has_formulas and (trials := work_out(TrialCache.of(spec, client._experiment))):
                client._save_or_update_trials_in_db_if_possible(client._experiment, trials)
    return result


def _made_up_value(stock: Stock, param: Parameter) -> Any:
    """Ax asks for one of every parameter of a hierarchy when it reads a baseline, and fails on a derived one."""
    return math.nan if isinstance(param, DerivedParameter) else stock(param)


def _best(arguments: dict[str, Any]) -> BestArms | None:
    """Our answer to one of Ax's functions for the best trials, given its arguments, or None if Ax's own stands."""
    experiment = arguments["experiment"]
    adapter = arguments.get("adapter") or adapter_of(arguments.get("generation_strategy"))
    config = experiment.optimization_config
    if (
        not isinstance(adapter, CausalAdapter)
        or config is None
        or arguments["optimization_config"] not in (None, config)
    ):
        return None
    by_model = arguments.get("use_model_predictions", True)
    translation = adapter.trials().translation
    # The best reading of one objective takes no model, unless Ax would misjudge a sum or an early reading.
    if not (by_model or config.is_moo_problem or sums_of(experiment) or translation.indexed.fidelity):
        return None
    indices = arguments["trial_indices"]
    return adapter.pareto_frontier(set(experiment.trials if indices is None else indices), by_model=by_model)


def _best_as(form: Callable[[BestArms], Any], stock: Stock, *args: Any, **options: Any) -> Any:
    bound = inspect.signature(stock).bind(*args, **options)
    bound.apply_defaults()
    found = _best(bound.arguments)
    return stock(*args, **options) if found is None else form(found)


def _first(found: BestArms) -> Any:
    return next(((index, *arm) for index, arm in found.items()), None)


def _held_out_by_metric(stock: Stock, adapter: Any, untransform: bool = False) -> Any:
    """By metric, the observed values, the predicted ones and their errors. Ax's own fails if an arm lacks a metric."""
    if not isinstance(adapter, CausalAdapter):
        return stock(adapter, untransform)
    rows = defaultdict(list)
    for observed, predicted in cross_validation.cross_validate(adapter, untransform=untransform):
        for name, value in observed.data.means_dict.items():
            rows[name].append((value, predicted.means_dict[name], predicted.covariance_matrix[name][name] ** 0.5))
    return tuple({name: np.array(own)[:, column] for name, own in rows.items()} for column in range(3))


def _analysed(
    ours: Method,
    stock: Stock,
    analysis: Any,
    experiment: Any = None,
    generation_strategy: Any = None,
    adapter: Any = None,
) -> Any:
    state = State.of(experiment, generation_strategy, adapter)
    return stock(analysis, experiment, generation_strategy, adapter) if state is None else ours(stock, analysis, state)


def _wrap(owner: Any, name: str, ours: Callable[..., Any]) -> None:
    """Replace a function or a method by one that calls `ours`, with the original before its arguments."""
    stock = getattr(owner, name)

    @wraps(stock)
    def wrapper(*args: Any, **options: Any) -> Any:
        return ours(stock, *args, **options)

    is_static = isinstance(inspect.getattr_static(owner, name), staticmethod)
    setattr(owner, name, staticmethod(wrapper) if is_static else wrapper)


CORE_ENCODER_REGISTRY[CausalStrategy] = lambda one: generation_strategy_to_dict(one) | {"__type": "GenerationStrategy"}
_wrap(Client, "set_generation_strategy", _set_strategy)
_wrap(Client, "attach_data", _with_formulas)
_wrap(Client, "run_trials", _with_formulas)
_wrap(Client, "_save_experiment_to_db_if_possible", _save_experiment)
_wrap(WithDBSettingsBase, "_load_experiment_and_generation_strategy", _load_experiment)
_wrap(BestPointMixin, "_get_best_trial", partial(_best_as, _first))
_wrap(best_point, "get_pareto_optimal_parameters", partial(_best_as, dict))
_wrap(cross_validation, "_predict_on_cross_validation_data", _held_out_by_metric)
_wrap(cast, "get_dummy_value_for_parameter", _made_up_value)
# SQL storage is an extra.
with suppress(ImportError):
    _wrap(import_module("ax.storage.sqa_store.decoder").Decoder, "parameter_from_sqa", _load_parameter)
# These are imported by name, so each module that has one is given ours.
for _module in (best_point, surface_utils):
    _wrap(_module, "get_best_parameters_from_model_predictions_with_trial_index", partial(_best_as, _first))
for _module in (best_point_utils, best_trials, baseline_improvement):
    _wrap(_module, "get_best_trial_indices", partial(_best_as, list))
for _analysis, _stand_in in STAND_INS.items():
    for _name, _method in _stand_in._asdict().items():
        _wrap(_analysis, _name, partial(_analysed, _method))
