"""The errors and warnings that this package raises."""


class CausalBotorchError(Exception):
    """Base class of every error that this package raises on purpose."""


class InputError(CausalBotorchError, ValueError):
    """An argument is unusable. The object that it was given to is unchanged."""


class CausalBotorchWarning(UserWarning):
    """The result stands, but some data were left out or contradict what was assumed."""
