"""Causal experiments on Ax's `Client`. Importing this is all the registration that Ax's storage needs."""

from .analyses import CausalGraphAnalysis, CausalPathsAnalysis, CausalResponsesAnalysis
from .client import campaign_from_client, configure_client, load_client, recommended_parameters, save_client
from .stopping import CausalStoppingStrategy
from .stored import samples_metadata
from .strategy import causal_generation_node, causal_generation_strategy
from .trials import attach_samples, complete_trial_with_samples

__all__ = [
    "CausalGraphAnalysis",
    "CausalPathsAnalysis",
    "CausalResponsesAnalysis",
    "CausalStoppingStrategy",
    "attach_samples",
    "campaign_from_client",
    "causal_generation_node",
    "causal_generation_strategy",
    "complete_trial_with_samples",
    "configure_client",
    "load_client",
    "recommended_parameters",
    "samples_metadata",
    "save_client",
]
