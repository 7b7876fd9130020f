"""Set a `Client` up, read it as a `Campaign`, and save it."""

from typing import Any

from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import AxError

from ..acquisition.table import Factory
from ..campaign import Campaign
from ..errors import InputError
from ..io.atomic import PathLike, replacing
from ..models.linear.prior import Prior
from ..problem import Problem
from ..spaces.actions import Actions
from .codec import text
from .ledger import Ledger
from .method import ACTION, Method
from .parameters import require_usable
from .strategy import causal_generation_strategy, methods_of

_NARROWEST = 1.5e-5


def _checked(client: Any) -> Client:
    if not isinstance(client, Client):
        raise InputError(f"client must be an ax.api.client.Client, got {type(client).__name__}.")
    return client


def _methods(client: Client) -> list[Method]:
    """The current node's first."""
    strategy = _checked(client)._maybe_generation_strategy
    return [] if strategy is None else methods_of([strategy.current_node, *strategy._nodes])


def ledger_of(client: Client) -> Ledger:
    """The ledger of a client whose strategy has a causal node."""
    if not (methods := _methods(client)):
        raise InputError(
            "The client has no causal strategy. Call configure_client, or pass causal_generation_strategy(problem) "
            "to client.set_generation_strategy."
        )
    return Ledger.of(methods[0], client._experiment)


def _parameter_configs(method: Method) -> list[RangeParameterConfig | ChoiceParameterConfig]:
    domain, levers = method.resolved.domain, method.levers
    if isinstance(domain, Actions):
        labels = list(domain.by_label)
        return [ChoiceParameterConfig(name=ACTION, values=labels, parameter_type="str", is_ordered=len(labels) == 2)]
    configs: list[RangeParameterConfig | ChoiceParameterConfig] = []
    for name, lower, upper in zip(map(text, levers.names), domain.lower.tolist(), domain.upper.tolist(), strict=True):
        require_usable(name)
        if lower == upper:
            configs.append(ChoiceParameterConfig(name=name, values=[lower], parameter_type="float"))
        elif upper - lower < _NARROWEST:
            raise InputError(
                f"Lever {name!r} ranges over {upper - lower:g}, but Ax cannot hold a range under 1.5e-5. "
                "Give its dose in a smaller unit."
            )
        else:
            configs.append(RangeParameterConfig(name=name, bounds=(lower, upper), parameter_type="float"))
    return configs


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
    metric `mean_<variable>`, and the objective is to minimize `distance`.

    Args:
        problem, acquisition, prior, seed: As in `Campaign`. With no seed, the client's `random_seed` is used.
        name: Of the experiment. A database needs one.
    """
    if _checked(client)._maybe_experiment is not None:
        raise InputError(
            "The client has an experiment already. Use a new Client, or keep the experiment and pass "
            "causal_generation_strategy(problem) to client.set_generation_strategy."
        )
    strategy = causal_generation_strategy(problem, acquisition, prior, client._random_seed if seed is None else seed)
    (method,) = methods_of(strategy._nodes)
    if name is not None and not (isinstance(name, str) and name):
        raise InputError(f"name must be a text, got {name!r}.")
    if client.db_settings_set:
        method.require_storable()
        if name is None:
            raise InputError("An experiment in a database needs a name: pass name= to configure_client.")
        if client._get_experiment_and_generation_strategy_db_id(name)[0] is not None:
            raise InputError(
                f"The database has an experiment {name!r} already: open it with Client.load_from_database."
            )
    # Built apart, so that a refusal leaves the client and its database as they were.
    draft = Client()
    try:
        draft.configure_experiment(_parameter_configs(method), name=name)
        draft.configure_optimization(objective=f"-{method.distance}")
        draft.configure_tracking_metrics(method.metric_names)
    except AxError as error:
        raise InputError(f"Ax cannot hold this problem: {error}") from error
    client.set_experiment(draft._experiment)
    client.set_generation_strategy(strategy)


def campaign_from_client(client: Client) -> Campaign:
    """A `Campaign` of the client's results so far, whose space obeys the experiment's bounds and constraints.

    It is a snapshot: what you add to one does not reach the other.
    """
    ledger = ledger_of(client)
    campaign = ledger.campaign().closed(ledger.parameter_map.space())
    ledger.tell()
    return campaign


def save_client(client: Client, path: PathLike) -> None:
    """Write the file that `Client.load_from_json_file` opens. A save that fails leaves the previous file whole."""
    for method in _methods(client):
        method.require_storable()
    if client._maybe_experiment is None:
        raise InputError("The client has no experiment to save.")
    with replacing(path) as temporary:
        try:
            client.save_to_json_file(str(temporary))
        except (AxError, TypeError) as error:
            raise InputError(f"Ax cannot store this experiment: {error}") from error
