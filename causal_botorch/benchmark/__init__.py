"""Compare methods side by side: on simulated systems, on recorded experiments, and for speed."""

from .catalog import get_suite
from .harness import run
from .replay import Recording
from .results import Results, load
from .scenario import Scenario
from .suite import Suite

__all__ = ["Recording", "Results", "Scenario", "Suite", "get_suite", "load", "run"]
