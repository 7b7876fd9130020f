import pytest

from causal_botorch.benchmark import Results
from causal_botorch.benchmark.harness import results

from .. import ax  # noqa: F401  # It imports Ax without Ax's warnings about itself.


@pytest.fixture
def no_figures(monkeypatch):
    """For tests of the folder's other files: drawing takes most of a small run's time."""
    monkeypatch.setattr(Results, "figures", lambda self: {})
    monkeypatch.setattr(results, "_summaries", Results.summary)
