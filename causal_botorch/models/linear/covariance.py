"""The exact posterior covariance of the variables.

The error of the plug-in prediction equals `(I - B)^-1 xi`, with `B` at its posterior mean and
`xi_i` the error of regression `i` at its true inputs. The `xi_i` are uncorrelated, and the variance of each is
that at the predicted inputs plus what the uncertainty of those inputs adds: a triangular system.
"""

import torch
from torch import Tensor

from .belief import ConjugateBelief
from .sparse_variance import is_worthwhile, sparse_variance

# Sources are handled in slices of about this many numbers, so that no `p x p` matrix is held.
_SLICE = 4_000_000


def covariance(
    belief: ConjugateBelief, X: Tensor, readout: Tensor | None, *, noise_share: float, across_settings: bool
) -> Tensor:
    """The covariance of the variables, or of mixtures of them.

    Args:
        belief: The posterior over the parameters.
        X: `batch x q x d` settings.
        readout: `m x p` mixtures of the variables, or None for the variables themselves.
        noise_share: 0 for the means, and `1 / n` for a mean of `n` samples.
        across_settings: Whether to give every covariance, or the variances alone.

    Returns:
        `batch x q x m` variances, or a `batch x q x q x m x m` covariance.
    """
    structure = belief.structure
    p, q = structure.p, X.shape[-2]
    if readout is None and not across_settings and X.numel() and is_worthwhile(belief, X):
        rows = [sparse_variance(belief, setting, noise_share) for setting in X.reshape(-1, structure.d)]
        if len(found := [row for row in rows if row is not None]) == len(rows):
            return torch.stack(found).reshape(*X.shape[:-1], p)

    def pairs(values: Tensor, dim: int) -> Tensor:
        # Products over pairs of settings take two dimensions. Without them, the first has length 1.
        other = values.unsqueeze(dim - 1)
        return other * (values.unsqueeze(dim) if across_settings else other)

    clamp = structure.levers.clamp(X)
    noise = belief.noise_variance[..., None, None, :]
    if clamp is not None:
        noise = noise * pairs(~clamp[0], -2)
    features = belief.features(belief.mean(X), X)
    if across_settings:
        relative = structure.by_variable([(f @ f.mT).movedim(-3, -1) for f in features])
        relative = relative + noise_share * torch.eye(q, dtype=X.dtype, device=X.device)[..., None]
    else:
        relative = structure.by_variable([f.square().sum(-1).mT for f in features])[..., None, :, :] + noise_share

    copies = 1 if clamp is None else X.shape[:-1].numel() * (q if across_settings else 1)
    width = copies * belief.batch_shape.numel() * (p + structure.num_edges)
    total = X.new_zeros(())
    for sources in torch.cat([stage.variables for stage in structure.stages]).split(max(1, _SLICE // max(1, width))):
        paths = _paths(belief, sources, clamp)
        spills = [
            pairs(torch.einsum("...qcbk,...bkj->...qcbj", parents, r.root), -4).sum(-1)
            for parents, r in zip(structure.gather(paths), belief.regressions, strict=True)
        ]
        spill, own_noise = structure.by_variable(spills), noise[..., sources]
        inner = -spill[..., sources] * own_noise[..., None, :]
        eye = torch.eye(len(sources), dtype=X.dtype, device=X.device)
        inverse = torch.linalg.solve_triangular(inner, eye, upper=True, unitriangular=True)
        variance = torch.einsum("...c,...ce->...e", relative[..., sources] * own_noise, inverse)
        relative = relative + torch.einsum("...c,...cp->...p", variance, spill)
        reach = paths if readout is None else paths @ readout.mT
        if across_settings:
            weighted = variance[..., None] * reach[..., :, None, :, :]
            total = total + weighted.mT @ reach[..., None, :, :, :]
        else:
            total = total + torch.einsum("...qc,...qcm->...qm", variance[..., 0, :, :], reach.square())
    return total


def _paths(belief: ConjugateBelief, sources: Tensor, clamp: tuple[Tensor, Tensor] | None) -> Tensor:
    """The `batch x (q or 1) x c x p` effects of a unit inflow at each of `c` sources."""
    inflow = torch.nn.functional.one_hot(sources, belief.structure.p).to(torch.float64)
    if clamp is None:
        return belief.mean.propagate(inflow)[..., None, :, :]
    q, c = clamp[0].shape[-2], len(sources)
    held = clamp[0].repeat_interleave(c, -2)
    paths = belief.mean.propagate(inflow.repeat(q, 1).expand(held.shape), (held, inflow.new_zeros(())))
    return paths.unflatten(-2, (q, c))
