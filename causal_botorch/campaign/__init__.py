"""The loop at the level of names: a problem, a dataset and a seed, and all that follows from them."""

from .loop import Campaign

__all__ = ["Campaign"]
