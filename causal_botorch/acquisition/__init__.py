"""Which experiment is worth most."""
