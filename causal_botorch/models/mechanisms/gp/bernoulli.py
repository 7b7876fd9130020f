"""Pass or fail: a Gaussian process on the log odds, fitted by expectation propagation.

Each row's binomial likelihood is replaced by a Gaussian site (Rasmussen and Williams, 2006, section 3.6). The sites are
rows with known noise, so the result is a process like any other.
"""

from dataclasses import replace
from itertools import compress

import torch
from torch import Tensor

from ...cholesky import inverse_factor
from ..protocol import MechanismData
from ..units import causes_of
from . import priors
from .inputs import Inputs, raw_inputs
from .kernel import Kernel
from .posterior import GPPosterior
from .sampler import resampled
from .samples import Samples
from .training import Scaling, spread_rows
from .warps import Warp, Warps

# So many samples are shared among the shapes, by their evidence.
_SAMPLES = 12
# They say little about causes too. So an input is one if its prior chance is this share of the likeliest one's.
_LEAST_SHARE = 0.5
_SWEEPS = 20
# All sites are updated at once, which needs damping to converge.
_DAMPING = 0.5
# A tilted distribution is integrated at these many standard deviations from its cavity's mean.
_NODES = torch.linspace(-7, 7, 281, dtype=torch.float64)
# With this many passes and as many fails, a row's likelihood is Gaussian already.
_PLENTY = 10
_LEAST_PRECISION = 1e-8
# Beyond this many rows, neighbours are pooled.
_MOST_ROWS = 300
_LOG_ODDS = Warp("logit", domain=(1e-3, 1 - 1e-3))


def pass_or_fail_posterior(data: MechanismData) -> GPPosterior:
    """The posterior of a chance, given rows whose `values` are the shares of passes among `counts` samples."""
    inputs = Inputs.plain(data)
    data = _pooled(data, inputs)
    z = inputs.scaled(raw_inputs(data))
    is_cause = data.chances >= _LEAST_SHARE * max(data.chances.tolist(), default=0.0)
    cause_of, _ = causes_of(data.wiring.parents, data.wiring.levers, data.lever_units)
    causes = max(1, len(set(compress(cause_of, is_cause.tolist()))))
    linear, amplitude, length, prior = z.new_tensor(priors.PASS_OR_FAIL_SHAPES).mT
    per_length = is_cause / (length[:, None] * causes**0.5)
    kernel = Kernel(
        torch.full_like(prior, priors.LEVEL_VARIANCE),
        linear[:, None] * is_cause,
        per_length,
        amplitude,
        torch.ones_like(prior),
    )
    site_means, site_variances, evidence = expectation_propagation(kernel(z, z), data.values * data.counts, data.counts)

    shapes = resampled((evidence + prior.log())[None], _SAMPLES)[0]
    zeros = z.new_zeros(_SAMPLES)
    copies = zeros.long()
    slopes = z.new_zeros(_SAMPLES, z.shape[1])
    samples = Samples(
        scaling=Scaling(inputs[None][copies], Warps.of([_LOG_ODDS], z)[copies], zeros, zeros + 1, slopes),
        kernel=kernel[shapes],
        nugget=zeros,
        z=z[None][copies],
        y=site_means[shapes],
        stretch=torch.ones_like(site_means[shapes]),
        noise=site_variances[shapes],
        offsets=z.new_zeros(_SAMPLES, len(z), 0),
        is_used=torch.ones_like(site_means[shapes], dtype=torch.bool),
    )
    return GPPosterior(data, samples.narrowed(), data.chances, is_binary=True)


def expectation_propagation(covariance: Tensor, passes: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Approximate the posteriors of log odds with `c x n x n` prior covariances, given `n` binomial results.

    Returns:
        The `c x n` means and variances of the sites, and the `c` log evidences, up to a shared constant.
    """
    fails = counts - passes
    is_gaussian = torch.minimum(passes, fails) >= _PLENTY
    # The sites start at the empirical log odds, with half a pass and half a fail added.
    start = 1 / (1 / (passes + 0.5) + 1 / (fails + 0.5))
    precision = start.expand(len(covariance), -1)
    pull = precision * ((passes + 0.5) / (fails + 0.5)).log()
    nodes = _NODES.to(covariance)
    for sweep in range(_SWEEPS):
        means = pull / precision
        root = inverse_factor(covariance + torch.diag_embed(1 / precision))
        whitened = root @ means[..., None]
        # A cavity is the leave-one-out prediction of a site's latent value.
        predictive = 1 / root.square().sum(-2)
        cavity_mean = means - (root.mT @ whitened)[..., 0] * predictive
        cavity_variance = (predictive - 1 / precision).clamp_min(_LEAST_PRECISION)

        latent = cavity_mean[..., None] + cavity_variance.sqrt()[..., None] * nodes
        log_likelihood = passes[:, None] * latent - counts[:, None] * torch.nn.functional.softplus(latent)
        log_tilted = log_likelihood + (-nodes.square() / 2).log_softmax(0)
        if sweep == _SWEEPS - 1:
            break
        tilted = log_tilted.softmax(-1)
        tilted_mean = (tilted * latent).sum(-1)
        tilted_variance = (tilted * (latent - tilted_mean[..., None]).square()).sum(-1).clamp_min(_LEAST_PRECISION)
        new_precision = (1 / tilted_variance - 1 / cavity_variance).clamp_min(_LEAST_PRECISION)
        new_pull = tilted_mean * (new_precision + 1 / cavity_variance) - cavity_mean / cavity_variance
        step = _DAMPING * (~is_gaussian).to(precision)
        precision = precision.lerp(new_precision, step)
        pull = pull.lerp(new_pull, step)

    of_sites = root.diagonal(dim1=-2, dim2=-1).log().sum(-1) - whitened.square().sum((-2, -1)) / 2
    of_site_in_cavity = -((means - cavity_mean).square() / predictive + predictive.log()) / 2
    corrections = (log_tilted.logsumexp(-1) - of_site_in_cavity) * ~is_gaussian
    return means, 1 / precision, of_sites + corrections.sum(-1)


def _pooled(data: MechanismData, inputs: Inputs) -> MechanismData:
    """At most `_MOST_ROWS` rows, each with the samples of the rows that are nearest to it."""
    if len(data) <= _MOST_ROWS:
        return data
    kept = spread_rows(data.values, _MOST_ROWS)
    z = inputs.scaled(raw_inputs(data))
    nearest = torch.cdist(z, z[kept]).argmin(-1).index_put((kept,), torch.arange(len(kept), device=kept.device))
    counts = z.new_zeros(len(kept)).index_add(0, nearest, data.counts)
    passes = z.new_zeros(len(kept)).index_add(0, nearest, data.counts * data.values)
    return replace(data[kept], values=passes / counts, counts=counts)
