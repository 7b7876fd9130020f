"""Compare methods side by side: on simulated systems, on recorded experiments, and for speed."""

from .catalog import get_suite
from .harness.results import Results, load
from .harness.runner import run
from .harness.suite import Suite
from .tasks.replay import Recording
from .tasks.scenarios.scenario import Scenario

__all__ = ["Recording", "Results", "Scenario", "Suite", "get_suite", "load", "run"]
