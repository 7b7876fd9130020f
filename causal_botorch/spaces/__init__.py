"""The allowed settings, and how to search them."""
