"""The posterior over curved mechanisms, and its way through the graph."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ...definition.graph import Dag
from ...definition.levers import Levers
from ...validation import broadcast_shapes
from ..base import Belief, Goal, LookAhead, System
from ..by_setting import BySetting
from ..equations import Equations
from ..propagation import Propagator, plan_stages
from .fit import fit
from .kernel import Kernel, cholesky
from .look_ahead import Goals
from .processes import Prediction, Processes, in_runs
from .scaling import DoseUnits, Training, prepare, table, within_settings

_MOST_JOINT = 200


class CurvedBelief(Belief):
    """Each variable's mean is a Gaussian process of its parents' means and the doses.

    Args:
        sample_variance: `p`, of one sample about its mechanism. In `noise_variance`, the nugget of a setting's
            mean is instead spread over its samples.
    """

    learns_effects = True

    def __init__(
        self, dag: Dag, levers: Levers, processes: Processes, units: DoseUnits, sample_variance: Tensor
    ) -> None:
        self.dag, self.levers, self.processes, self.sample_variance = dag, levers, processes, sample_variance
        self._units, self.draw_size, self.batch_shape = units, len(dag), processes.data.y.shape[:-2]
        self._levels = [processes[torch.tensor(level, device=units.half.device)] for level in dag.levels]
        self._by_level = Kernel(torch.cat([level.kernel.hyperparameters for level in self._levels]))
        self._stages = plan_stages(dag, set(levers.clamps[1].tolist()), units.half.device)
        self.noise_variance = (processes.noise + processes.kernel.jitter) * processes.scaling.scale.square()
        self.dof, self.mean = torch.full_like(self.noise_variance, torch.inf), self.propagate

    @classmethod
    def fitted(
        cls, dag: Dag, levers: Levers, data: BySetting, units: DoseUnits, known_noise: Tensor | None
    ) -> "CurvedBelief":
        """With the lines and the hyperparameters that the data suggest."""
        weights, within = within_settings(data)
        within = within if known_noise is None else known_noise
        scaling, rows = prepare(dag, levers, data, weights, within, units)
        counts, squares = data.counts[data.counts > 0], scaling.scale.square()
        usual = float(counts.median()) if len(counts) else 1.0
        kernel = Kernel(fit(rows, (scaling.factor > 0).double(), within / squares, usual))
        processes = Processes.of(scaling, kernel, within / squares + usual * kernel.nugget, rows)
        return cls(dag, levers, processes, units, within + kernel.nugget * squares)

    def extended(self, X: Tensor, Y: Tensor, counts: Tensor) -> "CurvedBelief":
        """After `batch x q x d` settings with `batch x q x p` rows, with the units and hyperparameters held."""
        old, scaling, clamp = self.processes, self.processes.scaling, self.levers.clamp(X)
        gaps = table(Y, X).isnan()[..., scaling.index].any(-1) | Y.isnan()
        used = ~(gaps if clamp is None else gaps | clamp[0]).mT
        z = scaling.inputs(self._table(Y.nan_to_num(), X))
        y = used * (Y.nan_to_num().mT - scaling.line(z)) / scaling.scale[:, None]
        batch = broadcast_shapes(self.batch_shape, Y.shape[:-2])

        def joined(first: Tensor, second: Tensor, dims: int) -> Tensor:
            return torch.cat([part.expand(*batch, *part.shape[-dims:]) for part in (first, second)], 1 - dims)

        data = Training(
            joined(old.data.z, z, 3),
            joined(old.data.doses, self._scaled(X), 3),
            joined(old.data.y, y, 2),
            joined(old.data.counts, used * counts, 2),
        )
        processes = Processes.of(scaling, old.kernel, old.noise, data)
        return CurvedBelief(self.dag, self.levers, processes, self._units, self.sample_variance)

    def _table(self, means: Tensor, X: Tensor) -> Tensor:
        return table(means, self._units.warp(X))

    def _scaled(self, X: Tensor) -> Tensor:
        return ((self._units.warp(X) - self._units.middle) / self._units.half)[..., None, :, :]

    def _of_doses(self, X: Tensor, shape: torch.Size) -> Iterator[Tensor]:
        """Each level's `Kernel.of_doses`, for the rows of `propagate`. It is worked out once for all draws."""
        u = self._scaled(X if self.batch_shape else X.reshape(-1, X.shape[-1]))
        whole, sizes = self._by_level.of_doses(u, self.processes.data.doses), (1,) * (len(shape) + 1 - X.dim())
        for part in whole.split([len(level) for level in self.dag.levels], -3):
            if not self.batch_shape:
                part = part.unflatten(1, sizes + X.shape[:-1]).expand(-1, *shape, -1).flatten(1, -2)
            yield part

    def propagate(
        self, X: Tensor, noise: Tensor | None = None, normals: Tensor | None = None, *, joint: bool = False
    ) -> Tensor:
        """The `batch x q x p` variables at `batch x q x d` settings, each from its parents in turn.

        Args:
            noise: Added to each mechanism, if given.
            normals: `batch x (q or 1) x p` draws of each mechanism's posterior. Without them, its mean.
            joint: Whether the draws follow the covariance between the `q` settings, or only each one's variance.
        """
        given = [part.shape[:-1] for part in (X, noise, normals) if part is not None]
        shape, p = broadcast_shapes(*given, (*self.batch_shape, 1)), len(self.dag)

        def rows(values: Tensor) -> Tensor:
            # For one model, all batches of settings are rows, so that no matrix is copied for them.
            values = values.expand(*shape, -1)
            return values if self.batch_shape else values.reshape(-1, values.shape[-1])

        levels, X = zip(self._levels, self._of_doses(X, shape), strict=True), rows(X)
        noise, normals = (None if part is None else rows(part).mT for part in (noise, normals))
        state, u, clamp = self._table(X.new_zeros(*X.shape[:-1], p), X), self._scaled(X), self.levers.clamp(X)
        for level, of_doses in levels if shape.numel() else ():
            found, chosen = level.at(level.scaling.inputs(state), u, of_doses), level.scaling.variables
            values = found.mean
            if normals is not None:
                errors = _errors(found, normals[..., chosen, :], shape[-1] if joint else 1)
                values = values.addcmul(level.scaling.scale[:, None], errors)
            values = (values if noise is None else values + noise[..., chosen, :]).mT
            if clamp is not None:
                values = clamp[1][..., chosen].where(clamp[0][..., chosen], values)
            state = state.index_copy(-1, chosen, values)
        return state[..., :p].reshape(*shape, p)

    def predict(self, means: Tensor, X: Tensor) -> Prediction:
        """Every mechanism at once, at `r x p` means and `r x d` doses."""
        return self.processes.at(self.processes.scaling.inputs(self._table(means, X)), self._scaled(X))

    def draw(self, normals: Tensor) -> tuple[System, Tensor]:
        # Right at each setting, and smooth between them, but not the joint posterior of several.
        return partial(self.propagate, normals=normals[..., None, :]), self.sample_variance.sqrt().expand_as(normals)

    def joint_draws(self, X: Tensor, normals: Tensor) -> Tensor:
        # The joint covariance of many settings costs too much, and their errors then move together instead.
        if X.shape[-2] > _MOST_JOINT:
            return super().joint_draws(X, normals)
        return self.propagate(X, normals=normals, joint=True)

    def relative_variance(self, means: Tensor, X: Tensor) -> Tensor:
        found, clamp = self.predict(means.flatten(0, -2), X.flatten(0, -2)), self.levers.clamp(X)
        result = (found.variance().mT / (self.processes.noise + self.processes.kernel.jitter)).view(means.shape)
        return result if clamp is None else result * ~clamp[0]

    def look_aheads(self, goals: list[Goal], n_samples: int) -> list[LookAhead]:
        return Goals(self, goals, n_samples).look_aheads()

    def landmarks(self) -> Tensor:
        return self._units.unwarp(self.processes.data.doses[0] * self._units.half + self._units.middle)

    def tangent(self, setting: Tensor) -> Equations:
        scaling, p = self.processes.scaling, len(self.dag)
        with torch.inference_mode(False), torch.enable_grad():
            X = setting.detach().clone()[None]
            means = self.mean(X)
            z, u = (
                scaling.inputs(self._table(means, X)).requires_grad_(),
                self._scaled(X).repeat(p, 1, 1).requires_grad_(),
            )
            values = self.processes.at(z, u).mean
            in_z, in_u = torch.autograd.grad(values.sum(), (z, u))
        slopes = (
            table(means, X)
            .new_zeros(p, p + 1 + len(setting))
            .scatter_add(1, scaling.index, in_z[:, 0] * scaling.factor)
        )
        edges, effects = self.dag.edge_ends(X.device), slopes[:, p + 1 :] + in_u[:, 0] / self._units.half
        effects = effects / self._units.stretch(self._units.warp(X[0]))
        weights, intercept = (
            slopes[edges[1], edges[0]],
            values.detach()[:, 0] - slopes[:, :p] @ means[0] - effects @ X[0],
        )
        departures = effects - self.levers.shift(torch.eye(len(setting)).to(X)).mT
        return Equations(self.levers, edges, weights, intercept, departures, Propagator(self._stages, weights))


def _errors(found: Prediction, normals: Tensor, q: int) -> Tensor:
    """Turn `... x b x r` standard normals into errors that are jointly right within each run of `q` points."""
    if q == 1:
        return found.variance().sqrt() * normals
    floor = torch.diag_embed(found.processes.kernel.jitter[:, None].expand(-1, q) / 10)
    errors = cholesky(found.covariance_within(q) + floor) @ in_runs(normals[..., None], q)
    return errors[..., 0].transpose(-2, -3).flatten(-2)
