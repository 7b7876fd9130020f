"""Tasks that are run as Ax experiments."""
