"""The features of a mechanism's inputs, and the prior of their weights."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

# Inputs span about [-1, 1]. Each has up to so many frequencies of its own, and all together about so many.
_MOST_FREQUENCIES = 20
_FEWEST_FREQUENCIES = 5
_FREQUENCIES_IN_ALL = 80
# An input may reach far beyond its core, where most samples are and where it is held. It then gets more frequencies,
# so that the core has this share of the usual number. All inputs together get at most so many more.
_SHARE_FOR_CORE = 0.7
_MOST_EXTRA_FREQUENCIES = 80
# The highest frequency is this multiple of their number, so that neighbours are close enough to span that range.
_MEAN_SPACING = 1.5
# The spacing grows with this power of the rank. So low frequencies are dense, and no period repeats beyond the data.
_GROWTH = 1.5
# So many further frequencies, up to this one, each have a direction of their own. They carry the interactions.
_JOINT_FREQUENCIES = 32
_HIGHEST_JOINT = 8.0
# So many waves in the levers carry what the graph leaves out.
_LEVER_FREQUENCIES = 12


def _spaced(count: int, highest: float) -> tuple[np.ndarray, np.ndarray]:
    """`count` frequencies up to the highest, and the widths of the bands that they stand for."""
    edges = highest * np.linspace(0, 1, count + 1) ** _GROWTH
    return (edges[:-1] + edges[1:]) / 2, np.diff(edges)


def _directions(dimensions: int, count: int) -> np.ndarray:
    """The same `dimensions x count` unit vectors each time."""
    vectors = np.random.default_rng(0).normal(size=(dimensions, count))
    return vectors / np.linalg.norm(vectors, axis=0)


@dataclass(frozen=True, eq=False)
class Basis:
    """The `f` features `z, cos(z W), sin(z W)` of `m` inputs, where `z` is an input less `center`, over `half`.

    The frequencies are fixed, and a lengthscale only changes the variances of their weights (Solin and Särkkä, 2020).
    So the samples are summarized once, whatever the hyperparameters are.

    Attributes:
        center, half: The `m` middles and half widths of the inputs' ranges.
        core: The `m` shares of those ranges that are the inputs' cores. Lengthscales are in units of a core's half.
        frequencies: The `m x w` matrix `W`.
        bands: The `w` widths of the bands of the spectrum that the frequencies stand for.
        terms: For each of the `w` frequencies, its input, or `m` if it has several.
    """

    center: Tensor
    half: Tensor
    core: Tensor
    frequencies: Tensor
    bands: Tensor
    terms: Tensor

    @classmethod
    def over(cls, bounds: Tensor, core: Tensor) -> "Basis":
        """The basis for inputs with these `2 x m` ranges, of which these `m` shares are their cores."""
        lower, upper = bounds
        m = len(lower)
        usual = min(_MOST_FREQUENCIES, max(_FEWEST_FREQUENCIES, _FREQUENCIES_IN_ALL // max(1, m)))
        extra = (usual * (_SHARE_FOR_CORE / core.numpy(force=True) - 1)).clip(0, _MOST_EXTRA_FREQUENCIES)
        counts = usual + (extra * min(1.0, _MOST_EXTRA_FREQUENCIES / max(1.0, extra.sum()))).astype(int)
        own = [_spaced(count, _MEAN_SPACING * count) for count in counts]
        terms = np.repeat(np.arange(m), counts)
        frequencies = np.eye(m)[:, terms] * np.concatenate([[], *(values for values, _ in own)])
        bands = np.concatenate([[], *(widths for _, widths in own)])
        if m > 1:
            joint, joint_bands = _spaced(_JOINT_FREQUENCIES, _HIGHEST_JOINT)
            frequencies = np.hstack([frequencies, joint * _directions(m, _JOINT_FREQUENCIES)])
            bands = np.r_[bands, joint_bands]
            terms = np.r_[terms, np.full(_JOINT_FREQUENCIES, m)]
        half = ((upper - lower) / 2).where(upper > lower, upper.abs().where(upper != 0, 1.0))
        like = lower.new_tensor
        return cls((lower + upper) / 2, half, core, like(frequencies), like(bands), like(terms).long())

    def __len__(self) -> int:
        return len(self.center) + 2 * len(self.terms)

    def __call__(self, inputs: Tensor, scatter: Tensor | None = None) -> Tensor:
        """The `... x f` features of `... x m` inputs.

        With `... x s x m` deviations of samples from those inputs, which sum to zero, they are the samples' means.
        """
        z = (inputs - self.center) / self.half
        angles = z @ self.frequencies
        cosines = angles.cos()
        sines = angles.sin()
        if scatter is not None:
            # By the formulas for a sum of angles, the deviations enter only through their characteristic function.
            turns = (scatter / self.half) @ self.frequencies
            real = turns.cos().mean(-2)
            imaginary = turns.sin().mean(-2)
            cosines, sines = cosines * real - sines * imaginary, sines * real + cosines * imaginary
        return torch.cat([z.expand(*cosines.shape[:-1], -1), cosines, sines], -1)

    @cached_property
    def feature_terms(self) -> Tensor:
        """For each of the `f` features, its input, or `m` if it has several."""
        return torch.cat([torch.arange(len(self.center)).to(self.terms), self.terms, self.terms])

    def variances(self, slopes: Tensor, amplitudes: Tensor, lengths: Tensor, smoothness: Tensor) -> Tensor:
        """The `f` prior variances of the weights, under which each term is close to a Matérn process.

        Args:
            slopes: The `m` variances of the slopes.
            amplitudes: The `m + 1` variances of each input's curve, and of the interactions.
            lengths: Their `m + 1` lengthscales.
            smoothness: The Matérn's order.
        """
        squares = (
            self.frequencies.square().sum(0)
            * (lengths * torch.constant_pad_nd(self.core, (0, 1), 1.0))[self.terms].square()
        )
        masses = self.bands * (1 + squares / (2 * smoothness)) ** -(smoothness + 0.5)
        totals = torch.zeros_like(amplitudes).index_add(0, self.terms, masses)
        waves = amplitudes[self.terms] * masses / totals[self.terms]
        return torch.cat([slopes, waves, waves])


def lever_features(u: Tensor) -> Tensor:
    """The `... x g` features of `... x d` scaled levers: a constant, then a line and a curve of variance about 1."""
    d = u.shape[-1]
    frequencies = u.new_tensor(np.random.default_rng(0).normal(size=(d, _LEVER_FREQUENCIES)))
    scaled = u / math.sqrt(d)
    angles = scaled @ frequencies
    waves = torch.cat([angles.cos(), angles.sin()], -1) / math.sqrt(_LEVER_FREQUENCIES)
    return torch.cat([torch.ones_like(u[..., :1]), scaled, waves], -1)
