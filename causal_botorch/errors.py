"""The errors and warnings that this package raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class CausalBotorchError(Exception):
    """Base class of every error that this package raises on purpose."""


class InputError(CausalBotorchError, ValueError):
    """An argument is unusable. The object that it was given to is unchanged."""


class CausalBotorchWarning(UserWarning):
    """The result stands, but some data were left out or contradict what was assumed."""


@contextmanager
def prefixed(text: str) -> Iterator[None]:
    """Put a text, which says where it arose, before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{text}{error}") from None
