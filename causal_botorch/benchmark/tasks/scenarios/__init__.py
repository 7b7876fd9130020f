"""Simulated systems on which a method acts as a `Campaign` does."""
