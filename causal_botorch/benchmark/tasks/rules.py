"""An ablation: the same task with our defaults, and with each of their rules switched off."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest import mock

from ..harness.suite import as_task
from ..harness.task import Row, Streams, Task

# By rule: the path of its constant or function in the package, and the value with which the rule does nothing.
DECIDING: dict[str, tuple[str, Any]] = {
    "noise-factor": ("acquisition.improvement.Improvement._log_share_learned", lambda *_: 0.0),
    "drawn-leader": ("acquisition.improvement._DRAWN_LEADERS", 0),
    "caution": ("decision.draws.solver._CAUTION", 0.0),
    "failure-barrier": ("campaign.outcomes._STEEPNESS", 0.0),
    "suspect-results": ("campaign.plan.suspect_results", lambda *_: ([], [])),
    "safe-margin": ("acquisition.safety._SHARE_OF_RISK", 1.0),
}
MODELLING: dict[str, tuple[str, Any]] = {
    "curves-by-default": ("campaign.factory.ModelFactory.learns_over_a_range", False),
    "curves-from-means": ("campaign.surrogate._FALSE_ALARM", 0.0),
    "curves-from-samples": ("campaign.samples._FALSE_ALARM", 0.0),
    "curves-beside-misfits": ("campaign.surrogate._SEVERAL_MISFITS", math.inf),
    "slight-curves-as-lines": ("campaign.samples._STRONG_CURVE", 0.0),
    "least-scatter": ("models.curvature._LEAST_SCATTER", -1.0),
    "logs-of-inputs": ("models.mechanisms.gp.inputs._LEAST_RATIO", math.inf),
    "doubt-of-chance": ("models.network.stacking._BY_CHANCE", 0.0),
    "doubt-of-few-results": ("models.network.stacking._RESULTS_FOR_FIRST", 0),
}
RULES = DECIDING | MODELLING


@contextmanager
def _switched_off(*names: str) -> Iterator[None]:
    with ExitStack() as stack:
        for name in names:
            path, neutral = RULES[name]
            stack.enter_context(mock.patch(f"causal_botorch.{path}", neutral))
        yield


METHODS = {
    "auto": partial(_switched_off),
    "plain": partial(_switched_off, *DECIDING),
    **{f"without-{name}": partial(_switched_off, name) for name in RULES},
}


class Ablation(Task):
    """A task on which our own method is played. Its methods are the context managers in which that happens."""

    def __init__(self, system: Any) -> None:
        self._task = as_task(system)
        self.kind = self._task.kind
        methods = self._task.known_methods()
        self._ours = methods.get("safe", methods["auto"])

    def known_methods(self) -> Mapping[str, Any]:
        return METHODS

    def content(self) -> Any:
        return self._task.content()

    def runs(self, name: str, method: Any, runs: int) -> int:
        return runs if getattr(method, "func", None) is _switched_off else 0

    def play(self, method: Any, steps: int, streams: Streams, first: int = 1) -> list[Row]:
        with method():
            return self._task.play(self._ours, steps, streams, first)
