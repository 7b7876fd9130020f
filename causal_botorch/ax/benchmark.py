"""Simulated systems as problems for Ax's own harness, `ax.benchmark`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.api.client import Client
from ax.benchmark.benchmark_metric import BenchmarkMetric
from ax.benchmark.benchmark_problem import BenchmarkProblem, get_soo_opt_config
from ax.benchmark.benchmark_test_function import BenchmarkTestFunction
from ax.benchmark.noise import Noise
from ax.core.base_trial import BaseTrial
from torch import Tensor

from .. import validation
from ..campaign.problem import Problem
from ..definition.levers import Setting
from ..definition.observations import sample_rows
from ..errors import InputError
from ..simulation import LinearGaussianSystem
from .client import configure_client, trials_of
from .parameters import ParameterMap
from .translation import Translation


@dataclass(kw_only=True)
class _TrueMeans(BenchmarkTestFunction):
    """The distance to the target, and then each variable's mean."""

    system: LinearGaussianSystem
    translation: Translation
    parameter_map: ParameterMap

    def setting(self, params: Mapping[str, Any]) -> Setting:
        # Ax's own generators know a ball only by its bounding box.
        row = self.translation.indexed.domain.project(self.parameter_map.row(params))
        return self.translation.levers.setting(row)

    def outcomes(self, samples: pd.DataFrame) -> Tensor:
        mean = sample_rows(self.translation.levers.variables, samples).mean(0)
        return torch.cat([self.translation.indexed.target.distance(mean)[None], mean])

    def at(self, setting: Setting) -> Tensor:
        return self.outcomes(self.system.mean(setting).to_frame().T)

    def evaluate_true(self, params: Mapping[str, Any]) -> Tensor:
        return self.at(self.setting(params))


@dataclass(kw_only=True)
class _GraphNoise(Noise):
    """An arm's metrics all come from the same samples, whose noise has flowed through the graph."""

    truth: _TrueMeans

    def add_noise(
        self,
        df: pd.DataFrame,
        trial: BaseTrial | None,
        outcome_names: Sequence[str],
        arm_weights: Mapping[str, float] | None,
    ) -> pd.DataFrame:
        if trial is None:
            raise InputError("The noise depends on the arms' settings, so it needs their trial.")
        truth, seen = self.truth, {}
        for arm in trial.arms:
            # Ax seeds NumPy's global generator for each replication.
            seed = int(np.random.randint(2**31))
            samples = truth.system.sample(truth.setting(arm.parameters), truth.translation.problem.n_samples, seed=seed)
            seen[arm.name] = dict(zip(truth.outcome_names, truth.outcomes(samples).tolist(), strict=True))
        means = [seen[arm][metric] for arm, metric in zip(df["arm_name"], df["metric_name"], strict=True)]
        return df.assign(mean=means, sem=np.nan)

    def _get_noise_and_sem(self, df: pd.DataFrame, outcome_names: Sequence[str], arm_weights: Any) -> Any:
        raise InputError("The noise depends on the arms' settings, so it needs their trial: call add_noise.")


def benchmark_problem(
    system: LinearGaussianSystem, problem: Problem, *, num_trials: int = 50, name: str = "causal", **options: Any
) -> BenchmarkProblem:
    """Make an `ax.benchmark` problem with the parameters and metrics of `configure_client`.

    A trial reports the mean of `problem.n_samples` samples. An arm outside a ball is drawn back to its surface.
    Ax's score runs from the control's distance to a distance of zero.

    Args:
        system: What is simulated.
        problem: What the methods know and want.
        num_trials: The number of trials in a replication.
        name: The problem's name in Ax's results.
        **options: Those of `BenchmarkProblem`, such as `report_inference_value_as_trace` or `optimal_value`.

    Returns:
        A `BenchmarkProblem`, for Ax's `benchmark_replication`.

    Raises:
        InputError: If the system is no `LinearGaussianSystem`, or the target is anything but plain values.
    """
    if not isinstance(system, LinearGaussianSystem):
        raise InputError(f"system must be a LinearGaussianSystem, got {type(system).__name__}.")
    client = Client()
    configure_client(client, problem, seed=0)
    translation = trials_of(client).translation
    if not translation.indexed.target.is_plain or translation.indexed.target.relative.any():
        raise InputError("Ax's score is a distance, so the problem's target must be plain values.")
    search_space, tracked = client._experiment.search_space, list(translation.metric_names)
    parameter_map = ParameterMap(translation, search_space)
    truth = _TrueMeans(
        outcome_names=[translation.distance_name, *tracked],
        system=system,
        translation=translation,
        parameter_map=parameter_map,
    )
    config, objective = get_soo_opt_config(outcome_names=[translation.distance_name])
    defaults: dict[str, Any] = {"optimal_value": 0.0, "baseline_value": float(truth.at({})[0])}
    return BenchmarkProblem(
        name=name,
        search_space=search_space,
        optimization_config=config,
        opt_config_metrics=objective,
        tracking_metrics=[BenchmarkMetric(metric, lower_is_better=False, observe_noise_sd=False) for metric in tracked],
        num_trials=validation.whole("num_trials", num_trials),
        test_function=truth,
        noise=_GraphNoise(truth=truth),
        **defaults | options,
    )
