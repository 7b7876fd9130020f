"""What acquisitions, spaces and recommendations need of a model, whether its graph is known or not."""

from abc import abstractmethod
from collections.abc import Hashable

from botorch.models.model import Model
from torch import Tensor

from ..errors import InputError
from ..levers import Levers
from .belief import Belief

Components = list[tuple[float, Belief]]


class CausalModel(Model):
    """A weighted set of causal graphs on the same variables and levers, each with its conjugate posterior."""

    @property
    @abstractmethod
    def _components(self) -> Components:
        """Each graph's weight and posterior, the heaviest first. The weights sum to 1."""

    @property
    @abstractmethod
    def _levers(self) -> Levers:
        """The levers as labelled."""

    @abstractmethod
    def _expect_doses(self, doses: Tensor) -> None:
        """Before any data, say what `d` doses are typical. A lever's prior needs that until it is first applied."""

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The names of the `p` columns of `Y`."""
        return self._levers.variables.names

    @property
    def levers(self) -> tuple[Hashable, ...]:
        """The names of the `d` columns of `X`."""
        return self._levers.names.names

    @property
    def num_outputs(self) -> int:
        return len(self._levers.variables)


def components(model: Model, user: str) -> Components:
    """The components of a single causal model. `user` names who needs them, for the error."""
    if not isinstance(model, CausalModel):
        raise InputError(f"{user} needs a model of a causal graph, such as DAGBLRModel, got {type(model).__name__}.")
    if model.batch_shape:
        raise InputError(f"{user} needs one model, got a batch of shape {tuple(model.batch_shape)}.")
    return model._components
