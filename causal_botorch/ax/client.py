"""Set a `Client` up, read it as a `Campaign`, and save it."""

import warnings
from collections.abc import Mapping
from typing import Any

from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.exceptions.core import AxError, ExperimentNotFoundError

from ..acquisition.table import Factory
from ..atomic import PathLike, replacing
from ..campaign import Campaign
from ..campaign.loop import campaign_of
from ..campaign.plan import Plan
from ..campaign.problem import Problem
from ..errors import CausalBotorchWarning, InputError
from ..models.linear.prior import Prior
from .configs import outcome_constraints, parameter_configs
from .constraints import own_constraints
from .declaring import declare
from .goals import mend_limits
from .node import specs_of
from .parameters import ParameterMap
from .reporting import current
from .spec import ProblemSpec, StrategySpec
from .strategy import causal_generation_strategy
from .trial_cache import TrialCache


def _checked(client: Any) -> Client:
    if not isinstance(client, Client):
        raise InputError(f"client must be an ax.api.client.Client, got {type(client).__name__}.")
    return client


def _specs(client: Client) -> list[StrategySpec]:
    """The current node's first."""
    strategy = _checked(client)._maybe_generation_strategy
    return [] if strategy is None else specs_of([strategy.current_node, *strategy._nodes])


def spec_of(client: Client) -> StrategySpec:
    """Of a client whose strategy has a causal node."""
    if not (specs := _specs(client)):
        raise InputError(
            "The client has no causal strategy. Call client.set_generation_strategy(causal_generation_strategy()), "
            "or configure_client with a Problem."
        )
    return specs[0]


def trials_of(client: Client) -> TrialCache:
    return current(spec_of(client), client._experiment)


def configure_client(
    client: Client,
    problem: Problem,
    acquisition: str | Factory = "auto",
    prior: str | Prior = "auto",
    seed: int | None = None,
    *,
    name: str | None = None,
) -> None:
    """Give a new client its parameters, metrics, objective and strategy.

    Each lever is a parameter of its name, and a `Pool` is one choice parameter, `action`. Each variable has the
    metric `mean_<variable>`, and the objective is to minimize `distance`. With `Maximize` or `Minimize` it is
    the metric `objective`, and with limits alone `violation`. Limits become outcome constraints. A `Box`'s
    constraints become parameter constraints where Ax can express them. The strategy keeps the others all the same.

    The options of `action` read like "B2M", "B2M+CD58", "pma=0.5" and "control". A hold also has the parameter
    `use_<lever>`. A condition on one value of a choice becomes `dependent_parameters`. Under any other condition, a
    parameter that does not apply keeps a value, which has no effect. A metric is renamed if a parameter has its name:
    `distance` becomes `distance_to_target`, and `mean_x` becomes `mean_x_`.

    Args:
        client: One that has no experiment yet.
        problem, acquisition, prior, seed: As in `Campaign`. With no seed, the client's `random_seed` is used.
        name: The experiment's name. A database needs one.

    Raises:
        InputError: If the client has an experiment, or Ax cannot hold the problem, as with a range under 1.5e-5 or a
            pool of more than 1,000 actions. The client is then unchanged.

    Example:
        >>> from ax.api.client import Client
        >>> from causal_botorch.ax import configure_client
        >>> client = Client()
        >>> configure_client(client, cb.Problem(nx.DiGraph([("mek", "erk")]), {"erk": 1.0}), seed=0)
        >>> [list(parameters) for parameters in client.get_next_trials(1).values()]
        [['mek', 'erk']]
    """
    if _checked(client)._maybe_experiment is not None:
        raise InputError(
            "The client has an experiment already. Use a new Client, or keep the experiment and pass "
            "causal_generation_strategy(problem) to client.set_generation_strategy."
        )
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {type(problem).__name__}.")
    strategy = causal_generation_strategy(problem, acquisition, prior, client._random_seed if seed is None else seed)
    (spec,) = specs_of(strategy._nodes)
    assert isinstance(spec, ProblemSpec)
    translation = spec.named(set())
    if name is not None and not (isinstance(name, str) and name):
        raise InputError(f"name must be a text, got {name!r}.")
    if client.db_settings_set:
        spec.require_storable()
        if name is None:
            raise InputError("An experiment in a database needs a name: pass name= to configure_client.")
        if client._get_experiment_and_generation_strategy_db_id(name)[0] is not None:
            raise InputError(
                f"The database has an experiment {name!r} already: open it with Client.load_from_database."
            )
    # Built apart, so that a refusal leaves the client and its database as they were.
    draft = Client()
    try:
        draft.configure_experiment(parameter_configs(translation), name=name)
        search_space = draft._experiment.search_space
        doses = ParameterMap(translation, search_space).doses
        search_space.add_parameter_constraints(own_constraints(translation, search_space, doses))
        draft.configure_optimization(
            "-" * (translation.indexed.target.sense < 0) + translation.distance_name, outcome_constraints(translation)
        )
        mend_limits(draft._experiment)
        declare(draft._experiment, translation.metric_names)
    except AxError as error:
        raise InputError(f"Ax cannot hold this problem: {error}") from error
    client.set_experiment(draft._experiment)
    client.set_generation_strategy(strategy)


def _current_plan(cache: TrialCache) -> Plan:
    """The plan of all results so far, once the user has been told what it leaves out."""
    if cache.space_error is not None:
        raise InputError(str(cache.space_error))
    cache.tell([*cache.caveats(), *cache.parameter_map.notes()])
    return cache.plan()


def campaign_from_client(client: Client) -> Campaign:
    """A `Campaign` of the client's results so far, whose space obeys the experiment's bounds and constraints.

    It is a snapshot: what you add to one does not reach the other.

    Args:
        client: One with a causal strategy.

    Returns:
        The campaign, with the client's method and seed.

    Raises:
        InputError: If the client has no causal strategy, or its search space cannot be honoured.
    """
    return campaign_of(_current_plan(trials_of(client)))


def recommended_parameters(client: Client, fixed_parameters: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The setting of `campaign_from_client(client).recommend()`, as values of the experiment's parameters.

    Args:
        client: One with a causal strategy.
        fixed_parameters: The values of some parameters, as in `Client.get_next_trials`. The rest are the best for
            those. A context of the problem that is not among them is averaged over, and left out of the result.

    Returns:
        `{parameter: value}`. It need not be an arm that was tried.

    Raises:
        InputError: If the client has no causal strategy, or a fixed value is outside the search space.
    """
    if fixed_parameters is not None and not isinstance(fixed_parameters, Mapping):
        raise InputError(f"fixed_parameters must be a {{parameter: value}} dict, got {fixed_parameters!r}.")
    fixed = dict(fixed_parameters or {})
    cache = trials_of(client)
    plan = _current_plan(cache)
    parameter_map = cache.parameter_map
    best, notes = plan.recommend(parameter_map.space(fixed), context=parameter_map.context(fixed))
    for note in notes:
        warnings.warn(note, CausalBotorchWarning, stacklevel=2)
    values = parameter_map.allowed_parameters(cache.translation.levers.row(best.setting))
    return {name: value for name, value in values.items() if name in fixed or not parameter_map.context({name: value})}


def load_client(experiment_name: str, storage_config: StorageConfig) -> Client:
    """Open an experiment in a database, as a worker should.

    `Client.load_from_database` writes back what it has read, and so undoes a trial that is completed meanwhile.

    Args:
        experiment_name: The name that the experiment was given.
        storage_config: Ax's description of the database.

    Returns:
        A client of that experiment, which saves to the same database.

    Raises:
        InputError: If the database has no such experiment.
    """
    if not isinstance(storage_config, StorageConfig):
        raise InputError(f"storage_config must be an Ax StorageConfig, got {type(storage_config).__name__}.")
    client = Client(storage_config)
    try:
        experiment, strategy = client._load_experiment_and_generation_strategy(experiment_name)
    except ExperimentNotFoundError:
        raise InputError(f"The database has no experiment {experiment_name!r}.") from None
    client._maybe_experiment, client._maybe_generation_strategy = experiment, strategy
    if strategy is not None:
        strategy._experiment = experiment
    return client


def save_client(client: Client, path: PathLike) -> None:
    """Write the file that `Client.load_from_json_file` opens. A save that fails leaves the previous file whole.

    Args:
        client: One with an experiment.
        path: The file. One that exists is replaced.

    Raises:
        InputError: If the experiment has something that cannot be stored, or the file cannot be written.
    """
    for spec in _specs(client):
        spec.require_storable()
    if client._maybe_experiment is None:
        raise InputError("The client has no experiment to save.")
    with replacing(path) as temporary:
        try:
            client.save_to_json_file(str(temporary))
        except (AxError, TypeError) as error:
            raise InputError(f"Ax cannot store this experiment: {error}") from error
