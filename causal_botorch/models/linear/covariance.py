"""The exact posterior covariance of the variables.

The error of the plug-in prediction equals `(I - B)^-1 xi`, with `B` at its posterior mean and
`xi_i` the error of regression `i` at its true inputs. The `xi_i` are uncorrelated, and the variance of each is
that at the predicted inputs plus what the uncertainty of those inputs adds: a triangular system.

Below, a source is one `xi_i`, and its spill is what it adds to a later regression's variance through the parents.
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
    """Compute the posterior covariance of the variables, or of linear combinations of them.

    Args:
        belief: The posterior over the parameters.
        X: `batch x q x d` settings.
        readout: `m x p` linear combinations of the variables, or None for the variables themselves.
        noise_share: 0 for the means, and `1 / n` for a mean of `n` samples.
        across_settings: Whether to give every covariance, or the variances alone.

    Returns:
        `batch x q x m` variances, or a `batch x q x q x m x m` covariance.
    """
    structure = belief.structure
    q = X.shape[-2]
    if readout is None and not across_settings and X.numel() and is_worthwhile(belief, X):
        sparse = _sparse_variances(belief, X, noise_share)
        if sparse is not None:
            return sparse

    def pairs(values: Tensor, dim: int) -> Tensor:
        """Multiply values over pairs of the settings along `dim`, which becomes `q x q`, or `1 x q` for variances."""
        second = values.unsqueeze(dim - 1)
        first = values.unsqueeze(dim) if across_settings else second
        return second * first

    # Both `noise` and `relative` broadcast to `batch x (q or 1) x q x p`. Their product is the sources' covariance.
    clamp = structure.levers.clamp(X)
    noise = belief.noise_variance[..., None, None, :]
    if clamp is not None:
        is_clamped, _ = clamp
        noise = noise * pairs(~is_clamped, -2)
    features = belief.features(belief.mean(X), X)
    if across_settings:
        relative = structure.by_variable([(part @ part.mT).movedim(-3, -1) for part in features])
        relative = relative + noise_share * torch.eye(q, dtype=X.dtype, device=X.device)[..., None]
    else:
        relative = structure.by_variable([part.square().sum(-1).mT for part in features])
        relative = relative[..., None, :, :] + noise_share

    total = X.new_zeros(())
    causal_order = torch.cat([stage.variables for stage in structure.stages])
    for sources in causal_order.split(_slice_size(belief, X, across_settings)):
        paths = _paths(belief, sources, clamp)
        spills = []
        for parents, regression in zip(structure.gather(paths), belief.regressions, strict=True):
            whitened = torch.einsum("...qcbk,...bkj->...qcbj", parents, regression.root)
            spills.append(pairs(whitened, -4).sum(-1))
        spill = structure.by_variable(spills)

        # Within the slice, `variance = noise * (relative + variance @ spill)`, which is triangular in causal order.
        source_noise = noise[..., sources]
        system = -spill[..., sources] * source_noise[..., None, :]
        eye = torch.eye(len(sources), dtype=X.dtype, device=X.device)
        inverse = torch.linalg.solve_triangular(system, eye, upper=True, unitriangular=True)
        variance = torch.einsum("...c,...ce->...e", relative[..., sources] * source_noise, inverse)
        # Later slices inherit what this one spills.
        relative = relative + torch.einsum("...c,...cp->...p", variance, spill)

        reach = paths if readout is None else paths @ readout.mT
        if across_settings:
            weighted = variance[..., None] * reach[..., :, None, :, :]
            total = total + weighted.mT @ reach[..., None, :, :, :]
        else:
            total = total + torch.einsum("...qc,...qcm->...qm", variance[..., 0, :, :], reach.square())
    return total


def _sparse_variances(belief: ConjugateBelief, X: Tensor, noise_share: float) -> Tensor | None:
    """Return the `batch x q x p` variances by the sparse route, or None if that gives up on any setting."""
    rows = []
    for setting in X.reshape(-1, belief.structure.d):
        row = sparse_variance(belief, setting, noise_share)
        if row is None:
            return None
        rows.append(row)
    return torch.stack(rows).reshape(*X.shape[:-1], belief.structure.p)


def _slice_size(belief: ConjugateBelief, X: Tensor, across_settings: bool) -> int:
    """Return how many sources to handle at once, at `batch x q x d` settings."""
    structure = belief.structure
    per_source = belief.batch_shape.numel() * (structure.p + structure.num_edges)
    if structure.levers.has_clamps:
        # A clamp cuts paths, so each setting has its own.
        per_source *= X.shape[:-1].numel()
        if across_settings:
            per_source *= X.shape[-2]
    return max(1, _SLICE // max(1, per_source))


def _paths(belief: ConjugateBelief, sources: Tensor, clamp: tuple[Tensor, Tensor] | None) -> Tensor:
    """Return the `batch x (q or 1) x c x p` effects of a unit inflow at each of `c` sources. Clamps stop them."""
    inflow = torch.nn.functional.one_hot(sources, belief.structure.p).to(torch.float64)
    if clamp is None:
        return belief.mean.propagate(inflow)[..., None, :, :]
    is_clamped, _ = clamp
    q = is_clamped.shape[-2]
    c = len(sources)
    is_held = is_clamped.repeat_interleave(c, -2)
    paths = belief.mean.propagate(inflow.repeat(q, 1).expand(is_held.shape), (is_held, inflow.new_zeros(())))
    return paths.unflatten(-2, (q, c))
