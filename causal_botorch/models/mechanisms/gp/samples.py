"""Samples of a variable's process, each with its causes, scale, hyperparameters and outliers fixed."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...cholesky import inverse_factor
from ...tensors import evenly
from .batched import Batched
from .kernel import Kernel
from .training import Scaling, spread_rows

# Up to this many rows the posterior is exact. Beyond it, so many of them serve as inducing points.
MOST_EXACT_ROWS = 500
_INDUCING_POINTS = 400
# The covariance of the inducing points has no noise on its diagonal, so it needs this multiple of the usual jitter.
_INDUCING_JITTER = 100.0


@dataclass(frozen=True, eq=False)
class Conditioned(Batched):
    """`c` posteriors with the mean `k(x, z) alpha` and the covariance `k(x, x') - k(x, z) root root' k(z, x')`.

    Attributes:
        z: `c x k x m` scaled inputs.
        alpha: `c x k` weights.
        root: `c x k x k`.
        noise_root: `c x k x j`. Times standard normals, it gives `root' noise` for a draw of the noise at `z`.
    """

    z: Tensor
    alpha: Tensor
    root: Tensor
    noise_root: Tensor


@dataclass(frozen=True, eq=False)
class Samples(Batched):
    """`c` equally likely Gaussian processes, and their `n` rows.

    Attributes:
        nugget: The `c` latent variances of an ordinary experiment, beyond what is known of its error.
        z: The `c x n x m` scaled inputs.
        y: The `c x n` latent values, less their prior means.
        stretch: The `c x n` derivatives of the latent values in the variable's own.
        noise: The `c x n` variances of the rows about the process.
        offsets: The `c x n x B` loadings of the rows on standard normals, which give the blocks' offsets.
        is_used: `c x n` marks of the rows that are no outliers.
    """

    scaling: Scaling
    kernel: Kernel
    nugget: Tensor
    z: Tensor
    y: Tensor
    stretch: Tensor
    noise: Tensor
    offsets: Tensor
    is_used: Tensor

    def __len__(self) -> int:
        return len(self.y)

    def on_rows(self, rows: Tensor) -> "Samples":
        """The same processes, with only the rows at these positions."""
        by_row = "z", "y", "stretch", "noise", "offsets", "is_used"
        return replace(self, **{name: getattr(self, name)[:, rows] for name in by_row})

    @property
    def is_cause(self) -> Tensor:
        """`c x m` marks of the inputs that each process reads."""
        return self.kernel.linear > 0

    def narrowed(self) -> "Samples":
        """The same processes with their causes first, and without the inputs that then are in none."""
        is_cause = self.is_cause
        order = (~is_cause).byte().argsort(dim=-1, stable=True)[:, : max(1, int(is_cause.sum(-1).max()))]
        members = torch.arange(len(self), device=order.device)[:, None]
        kept = members, order
        # What is left of the others reads the first lever, so that it needs no parent.
        inputs = self.scaling.inputs[kept]
        inputs = replace(inputs, columns=inputs.columns * is_cause[kept], per_half=inputs.per_half * is_cause[kept])
        return replace(
            self,
            scaling=replace(self.scaling, inputs=inputs, slopes=self.scaling.slopes[kept]),
            kernel=replace(self.kernel, linear=self.kernel.linear[kept], per_length=self.kernel.per_length[kept]),
            z=self.z.mT[kept].mT,
        )

    def root(self) -> Tensor:
        """The `c x n x n` matrices `R` for which `R R'` inverts the covariance of the used rows, and is 0 elsewhere."""
        both_used = self.is_used[:, :, None] & self.is_used[:, None, :]
        matrix = both_used * (self.kernel(self.z, self.z) + self.offsets @ self.offsets.mT)
        return both_used * inverse_factor(matrix + torch.diag_embed(self.noise.where(self.is_used, 1.0))).mT

    def conditioned(self) -> Conditioned:
        """Condition each process on the rows that it believes."""
        c, n, m = self.z.shape
        if not n:
            # One row with no weight keeps every tensor from being empty.
            zeros = self.y.new_zeros(c, 1, 1)
            return Conditioned(self.z.new_zeros(c, 1, m), zeros[:, 0], zeros, zeros)
        if n > MOST_EXACT_ROWS:
            return self._sparse()
        root = self.root()
        noise_root = torch.cat([root.mT * self.noise.sqrt()[:, None], root.mT @ self.offsets], -1)
        return Conditioned(self.z, (root @ (root.mT @ self.y[..., None]))[..., 0], root, noise_root)

    def _sparse(self) -> Conditioned:
        """The fully independent training conditional of Snelson and Ghahramani (2006), whose cost is linear in `n`."""
        kernel = self.kernel
        z = self.z[:, spread_rows(self.y[0] * self.is_used[0], _INDUCING_POINTS)]
        jitter = _INDUCING_JITTER * kernel.jitter[:, None, None] * torch.eye(z.shape[1]).to(z)
        whitening = inverse_factor(kernel(z, z) + jitter)
        loadings = kernel(self.z, z) @ whitening.mT
        # What the inducing points cannot express of a row counts as its noise.
        unexplained = kernel.diagonal(self.z) - loadings.square().sum(-1)
        weights = (self.is_used * (self.noise + unexplained.clamp_min(0)).rsqrt())[..., None]
        scaled = weights * torch.cat([loadings, self.y[..., None]], -1)

        # Integrate the blocks' offsets out.
        offsets = weights * self.offsets
        shared = inverse_factor(offsets.mT @ offsets + torch.eye(offsets.shape[-1]).to(z)) @ offsets.mT @ scaled
        products = scaled.mT @ scaled - shared.mT @ shared

        precisions, axes = torch.linalg.eigh(products[:, :-1, :-1])
        precisions = precisions.clamp_min(0)
        remaining = 1 / (1 + precisions)
        basis = whitening.mT @ axes
        alpha = basis @ (remaining[..., None] * (axes.mT @ products[:, :-1, -1:]))
        root = basis * (precisions * remaining).sqrt()[:, None]
        return Conditioned(z, alpha[..., 0], root, torch.diag_embed(remaining.sqrt()))

    def predict(self, z: Tensor, offsets: Tensor, groups: Tensor, left_out: Tensor) -> tuple[Tensor, Tensor]:
        """Predict at `k` points, each without one group of rows. The hyperparameters are held.

        Args:
            z: `... x c x k x m` scaled inputs.
            offsets: The `c x k x B` loadings of the points on the blocks' offsets.
            groups: The `n` labels of the rows.
            left_out: For each point, the label of the rows that it must do without. No row need have it.

        Returns:
            The `... x c x k` latent means less the prior's, and their variances.
        """
        root = self.root()
        times = partial(torch.einsum, "...ckn,cnj->...ckj")
        whitened = times(self.kernel(z, self.z) + offsets @ self.offsets.mT, root)
        values = self.y[:, None] @ root
        # Each row has a direction among the whitened values. To leave a group out is to project off those of its rows.
        products = (root @ root.mT) * (groups[:, None] == groups) + torch.diag_embed((~self.is_used).to(z))
        directions = (inverse_factor(products) @ root).mT
        lost = times(whitened, directions) * (left_out[:, None] == groups)
        mean = (whitened * values).sum(-1) - (lost * (values @ directions)).sum(-1)
        variance = self.kernel.diagonal(z) + offsets.square().sum(-1) - whitened.square().sum(-1)
        return mean, (variance + lost.square().sum(-1)).clamp_min(0)


def mixed(first: Samples, second: Samples, share: float) -> Samples:
    """As many samples as the first posterior has, of which this share are the second's."""
    taken = round(share * len(first))
    parts = (first, len(first) - taken), (second, taken)
    return Samples.joined([part[evenly(len(part), count)] for part, count in parts if count])
