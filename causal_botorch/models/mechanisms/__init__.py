"""The kinds of mechanism: how one variable follows from its parents and the levers that act on it."""
