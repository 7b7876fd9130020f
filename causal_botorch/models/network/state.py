"""A network's data as a flat dict of tensors. The fit follows from them, and is not stored."""

import json
import math
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...definition.conditions import Condition, Conditions
from ...definition.levers import Levers
from ...definition.observations import checked_rows
from ..mechanisms.formula import Formula
from ..mechanisms.gp.mechanism import GP
from ..mechanisms.protocol import Mechanism
from ..saving import SavedState
from .graph_prior import GraphPrior
from .rows import Rows

# Format 3 adds `Yvar`, `observations`, `blocks`, `offsets` and `choices`.
# Format 4 adds what a campaign knows of the graph: `is_unknown`, `forbidden`, `most_causes`, `targeted`, `objectives`.
# It also adds the levers' `conditions`, as the bytes of their JSON.
FORMAT_VERSION = 4


class Data(NamedTuple):
    """What a state holds. The other arguments of a model are only checked, by their fingerprint."""

    rows: Rows
    offsets: Tensor
    bounds: Tensor | None
    known_noise: Tensor | None
    choices: tuple[tuple[int, ...], ...]
    prior: GraphPrior
    levers: Levers


def describe(mechanism: Mechanism) -> list[object]:
    """A mechanism's part of the fingerprint. It must not change between releases."""
    if isinstance(mechanism, GP):
        return [mechanism.kind, mechanism.transform, mechanism.outliers]
    if isinstance(mechanism, Formula):
        return [mechanism.kind, mechanism.text]
    return [mechanism.kind]


def flatten(data: Data, fingerprint: Tensor) -> dict[str, Tensor]:
    """Copy the data into a dict. What was not given is an empty tensor."""
    entries = vars(data.rows) | {"offsets": data.offsets, "bounds": data.bounds, "known_noise": data.known_noise}
    # Each row marks the levers of one choice.
    marks = [[lever in choice for lever in range(data.rows.X.shape[1])] for choice in data.choices]
    entries["choices"] = data.offsets.new_tensor(marks)
    prior = data.prior
    entries |= {
        "is_unknown": data.offsets.new_tensor(prior.is_unknown),
        "forbidden": data.offsets.new_tensor(sorted(prior.forbidden)),
        "most_causes": data.offsets.new_tensor([prior.most_causes] if math.isfinite(prior.most_causes) else []),
        "targeted": data.offsets.new_tensor(prior.targeted),
        "objectives": data.offsets.new_tensor(prior.objectives),
        "conditions": torch.tensor(list(json.dumps(data.levers.conditions.each).encode()), dtype=torch.uint8),
    }
    if data.rows.Yvar.isnan().all():
        entries["Yvar"] = None
    saved = {name: data.offsets.new_empty(0) if values is None else values.clone() for name, values in entries.items()}
    return {"format_version": torch.tensor(FORMAT_VERSION), "fingerprint": fingerprint, **saved}


def unflatten(saved: SavedState, fingerprint: Tensor, levers: Levers, device: torch.device) -> Data:
    """Read what `flatten` wrote, in this format or an earlier one.

    Raises:
        InputError: If the state is incomplete, of a newer format, or from a model with other arguments.
    """

    def read(key: str) -> Tensor:
        return saved[key].to(device, torch.float64, copy=True)

    def optional(key: str) -> Tensor | None:
        values = read(key)
        return values if len(values) else None

    saved.require(fingerprint, "another kind of model, or one with another graph or levers or log, or other mechanisms")
    X, Y, n_samples = checked_rows(levers, read("X"), read("Y"), read("n_samples"), device)
    if saved.version < 3:
        rows = Rows.of(X, Y, n_samples)
        offsets = Y[:0]
        choices: tuple[tuple[int, ...], ...] = ()
    else:
        rows = Rows.of(X, Y, n_samples, optional("Yvar"))
        rows = replace(rows, observations=read("observations").long(), blocks=read("blocks").long())
        offsets = read("offsets")
        choices = tuple(tuple(marks.nonzero()[:, 0].tolist()) for marks in read("choices"))
    prior = GraphPrior()
    if saved.version >= 4:
        prior = GraphPrior(
            is_unknown=bool(read("is_unknown")),
            forbidden=frozenset(map(tuple, read("forbidden").long().tolist())),
            most_causes=min(read("most_causes").tolist(), default=math.inf),
            targeted=tuple(read("targeted").long().tolist()),
            objectives=tuple(read("objectives").long().tolist()),
        )
        levers = copy(levers)
        levers.conditions = Conditions.of(
            Condition(tuple(columns), tuple(parent), tuple(map(tuple, values)), step)
            for columns, parent, values, step in json.loads(bytes(saved["conditions"].tolist()))
        )
    return Data(rows, offsets, optional("bounds"), optional("known_noise"), choices, prior, levers)
