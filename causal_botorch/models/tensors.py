"""Small operations on batches of tensors, which torch lacks or does slowly."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..validation import broadcast_shapes


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply `... x a x b` matrices by `... x b` vectors, without copying a matrix for each vector of a batch."""
    return torch.einsum("...ab,...b->...a", matrix, vector)


def dot_products(left: Tensor, right: Tensor) -> Tensor:
    """The `... x q x k` products of `... x q x f` and `... x k x f` vectors. Unlike `@`, it broadcasts with no copy."""
    return torch.einsum("...qf,...kf->...qk", left, right)


def of_picked(values: Tensor, picked: Tensor, trailing: int) -> Tensor:
    """Take `... x b` components of `... x c` values, which have so many more dimensions after those."""
    dim = -1 - trailing
    batch = broadcast_shapes(values.shape[:dim], picked.shape[:-1])
    index = picked.view(*picked.shape, *[1] * trailing).expand(*batch, -1, *values.shape[dim + 1 :])
    return values.expand(*batch, *values.shape[dim:]).gather(dim, index)


def padded_cat(tensors: Sequence[Tensor]) -> Tensor:
    """Join tensors along their first dimension, after padding each other one with zeros to its greatest length."""
    shapes = {tensor.shape[1:] for tensor in tensors}
    if len(shapes) == 1:
        return torch.cat(list(tensors))
    lengths = [len(tensor) for tensor in tensors]
    result = tensors[0].new_zeros(sum(lengths), *map(max, zip(*shapes, strict=True)))
    for part, tensor in zip(result.split(lengths), tensors, strict=True):
        part[tuple(map(slice, tensor.shape))] = tensor
    return result


def padded_stack(tensors: Sequence[Tensor]) -> Tensor:
    """The same along a new first dimension."""
    return padded_cat([tensor[None] for tensor in tensors])


def evenly(total: int, count: int) -> Tensor:
    """So many evenly spaced positions among a total. If that is smaller, some come twice."""
    return ((torch.arange(count) + 0.5) * total / count).long()


def thinned(rows: Tensor, most: int) -> Tensor:
    """At most so many of the rows, evenly spaced."""
    return rows if len(rows) <= most else rows[evenly(len(rows), most)]
