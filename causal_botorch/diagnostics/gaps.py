"""What missing values cost."""

from torch import Tensor

from ..problem import Resolved


def gap_message(problem: Resolved, gaps: Tensor) -> str:
    """What to say about the `n x p` missing values of some samples."""
    lost = gaps.clone()
    if problem.dag is not None:
        parents, children = problem.dag.edge_ends()
        lost.index_add_(1, children, gaps[:, parents])
    counts = sorted(zip(lost.sum(0).tolist(), problem.levers.variables, strict=True), key=lambda pair: -pair[0])
    worst = [f"{name!r} {count}" for count, name in counts if count]
    return (
        f"{int(gaps.sum())} of {gaps.numel()} values are missing, in {int(gaps.any(1).sum())} of {len(gaps)} rows. "
        "A row is left out of the regression of a variable that it lacks, or whose parent it lacks. "
        f"Rows left out: {', '.join(worst[:8])}{', ...' * (len(worst) > 8)}."
    )
