"""An ablation: the same task with our defaults, and with each of their rules switched off."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from typing import Any
from unittest import mock

from ..harness.suite import as_task
from ..harness.task import Row, Streams, Task

# By rule: the module that reads its constant, the constant, and the value at which the rule does nothing.
RULES: dict[str, tuple[str, str, Any]] = {
    "failure-barrier": ("campaign.outcomes", "_STEEPNESS", 0.0),
}
# The method "plain" has none of the rules of these packages, and keeps those of the model.
_DECIDING = ("acquisition.", "decision.")


@contextmanager
def _switched_off(*rules: tuple[str, str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for module, constant, neutral in rules:
            stack.enter_context(mock.patch.object(import_module(f"causal_botorch.{module}"), constant, neutral))
        yield


METHODS = {
    "auto": partial(_switched_off),
    "plain": partial(_switched_off, *(rule for rule in RULES.values() if rule[0].startswith(_DECIDING))),
    **{f"without-{name}": partial(_switched_off, rule) for name, rule in RULES.items()},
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
