"""Posterior draws at new settings that are jointly right with fixed draws at some others."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..cholesky import cholesky
from ..mechanisms.layer import Layer, Points
from .conditioned import ConditionedLayer, Evidence, times

if TYPE_CHECKING:
    from .belief import Network


class AnchoredDraws:
    """`s` draws of a network. Their values at `k` anchors are drawn once, so a new setting costs no decomposition.

    Args:
        network: The posterior.
        anchors: `k x d` settings.
        normals: `s x (k + 2) x p` standard normals: for a new setting, for the components, and for the anchors.

    Attributes:
        at_anchors: The `s x k x p` draws there.
    """

    def __init__(self, network: "Network", anchors: Tensor, normals: Tensor) -> None:
        self._network = network
        self._for_new = normals[:, :1]
        self._picks = normals[:, 1]
        self._for_anchors = normals[:, 2:]
        self._layers: dict[Layer, Layer] = {}
        with torch.no_grad():
            self.at_anchors = network.propagate(self._anchor, anchors)

    def _anchor(self, layer: Layer, points: Points) -> Tensor:
        """Draw a layer at the anchors, and keep it as conditioned on that draw."""
        own = layer.for_draws(self._picks)
        prediction = own.at(points)
        covariance = prediction.covariance(prediction)
        jitter = own.jitter[..., None].expand(covariance.shape[:-1])
        factor = cholesky(covariance + torch.diag_embed(jitter))
        root = torch.linalg.solve_triangular(factor, torch.eye(factor.shape[-1]).to(factor), upper=False)
        normals = own.by_component(self._for_anchors)
        self._layers[layer] = ConditionedLayer(own, Evidence(points, prediction, root, normals, jitter))
        return own.choose(own.to_values(prediction.mean + times(factor, normals)), self._picks)

    def __call__(self, X: Tensor) -> Tensor:
        """The `s x r x p` draws at `r x d` settings. Each is joint with the anchors, and not with the others."""
        return self._network.propagate(self._evaluate, X)

    def _evaluate(self, layer: Layer, points: Points) -> Tensor:
        layer = self._layers[layer]
        prediction = layer.at(points)
        latent = prediction.mean.addcmul(prediction.variance().sqrt(), layer.by_component(self._for_new))
        return layer.choose(layer.to_values(latent), self._picks)
