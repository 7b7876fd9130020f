"""Ax's options that the strategy does not use."""

from collections.abc import Iterator
from typing import Any

from ax.core.experiment import Experiment

from ..validation import listing
from .translation import Translation


def ignored_options(translation: Translation, experiment: Experiment, gen_options: Any) -> Iterator[str]:
    """What to say of each that the experiment, or a call of `gen`, has."""
    config = experiment.optimization_config
    if config is not None and config.pruning_target_parameterization is not None:
        yield "pruning_target_parameterization is not used: suggestions are not drawn towards it."
    if getattr(config, "preference_profile_name", None) is not None:
        yield "The preference profile is not used: the objectives steer by hypervolume."
    if any(experiment.auxiliary_experiments_by_purpose.values()):
        yield "Auxiliary experiments are not used. To learn from their trials, attach those to this experiment."
    if gen_options:
        yield f"model_gen_options is not used: {listing(gen_options)}."
    fidelities = translation.indexed.fidelity.columns
    for name, parameter in experiment.search_space.tunable_parameters.items():
        if getattr(parameter, "logit_scale", False):
            yield f"The logit scale of {name!r} is not used: it is searched evenly between its bounds."
        columns = translation.choices[name].levers if name in translation.choices else [translation.doses.get(name)]
        if parameter.is_fidelity and columns[0] not in fidelities:
            yield f"Parameter {name!r} is not used as a fidelity, since the problem's fidelity does not name it."
