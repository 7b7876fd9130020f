"""How a file was understood, for whoever asks. Unlike a warning, a note implies no mistake."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..errors import CausalBotorchWarning

_NOTES: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_WATCHER: ContextVar[Callable[[float], None] | None] = ContextVar("watcher", default=None)


def note(text: str) -> None:
    if (notes := _NOTES.get()) is not None and text not in notes:
        notes.append(text)


def tell(text: str) -> None:
    """A note that must not be lost. Where nobody gathers notes, it is a warning."""
    (warn if _NOTES.get() is None else note)(text)


def warn(text: str) -> None:
    warnings.warn(text, CausalBotorchWarning, stacklevel=3)


def advance(share: float) -> None:
    """Say what share of a file's values has been read."""
    if (watcher := _WATCHER.get()) is not None:
        watcher(share)


@contextmanager
def watching(watcher: Callable[[float], None]) -> Iterator[None]:
    """Pass each `advance` to the watcher."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


@contextmanager
def gathering_notes() -> Iterator[list[str]]:
    """Yield the list of distinct notes so far."""
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


@contextmanager
def on_trial() -> Iterator[None]:
    """For a reading whose notes and warnings would mislead, since it may not be the one that is used."""
    with gathering_notes(), warnings.catch_warnings(action="ignore", category=CausalBotorchWarning):
        yield
