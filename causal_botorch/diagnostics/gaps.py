"""What missing values cost."""

from torch import Tensor

from ..definition.graph import Dag
from ..validation import Names, listing

_MOST_NAMED = 8


def gap_message(variables: Names, dag: Dag | None, gaps: Tensor, *, are_predicted: bool) -> str:
    """What to say about the `n x p` missing values of some samples.

    Args:
        are_predicted: Whether the model puts its own prediction in the place of a missing parent.
    """
    total = f"{int(gaps.sum())} of {gaps.numel()} values are missing, in {int(gaps.any(1).sum())} of {len(gaps)} rows."
    if are_predicted:
        names = listing(variables[i] for i in gaps.any(0).nonzero()[:, 0].tolist())
        return f"{total} They are of {names}. A row still teaches about each variable that it has."
    lost = gaps.clone()
    if dag is not None:
        parents, children = dag.edge_ends()
        lost.index_add_(1, children, gaps[:, parents])
    counts = sorted(zip(lost.sum(0).tolist(), variables, strict=True), key=lambda pair: -pair[0])
    worst = [f"{name!r} {count}" for count, name in counts if count]
    return (
        f"{total} A row is left out of the regression of a variable that it lacks, or whose parent it lacks. "
        f"Rows left out: {', '.join(worst[:_MOST_NAMED])}{', ...' * (len(worst) > _MOST_NAMED)}."
    )
