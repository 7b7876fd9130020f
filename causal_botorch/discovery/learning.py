"""Learn a causal graph from a table of samples, and check one against it."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch
from rich.console import Console
from rich.progress import Progress
from torch import Tensor

from .. import validation
from ..definition.graph import Dag
from ..definition.levers import Levers, LeverSpec
from ..definition.observations import index_of, sample_rows
from ..errors import CausalBotorchWarning, InputError
from ..validation import Names
from .gaps import coverage
from .gsp import bootstrap_gsp
from .held_out import LEAST_ROWS, held_out_correlations
from .pooled import Pooled
from .rules import as_digraph
from .search import find_graphs
from .unknown import Edge, UnknownGraph

# A graph that is learned once can afford a longer search than one that is learned after every experiment.
_EFFORT = 3


def learn_graph(
    samples: Any,
    settings: Any = None,
    *,
    levers: LeverSpec | None = None,
    method: str = "score",
    required: Iterable[Edge] = (),
    forbidden: Iterable[Edge] = (),
    tiers: Iterable[Iterable[Hashable]] = (),
    max_parents: int | None = None,
    learn_effects: bool = True,
    intercept: bool = True,
    alpha: float = 0.01,
    seed: int = 0,
    progress: bool | Callable[[float], None] = False,
) -> nx.DiGraph:
    """Learn the graph that fits the samples best.

    Args:
        samples: A DataFrame with a column per variable, or an `n x p` array. NaN is a missing value.
        settings: The doses behind each row: a DataFrame with a column per lever, where an absent lever is 0;
            a `{lever: dose}` dict per row; or an `n x d` array. Leave it out if every row is a control.
            A lever that holds a variable at its dose is NaN in the rows that leave it alone.
        levers: `{lever: {variable: shift per unit dose, or a Clamp}}`. By default there is one lever for each variable.
        method: "score" for the interventional BGe score on all rows, or "gsp" for the paper's choice, the Greedy
            Sparsest Permutation algorithm, on the control rows.
        required, forbidden, tiers, max_parents: What is known already. See `UnknownGraph`.
        learn_effects: For "score", whether levers may act on other variables, and by other amounts, than their nominal
            effects say.
        intercept: For "score", whether each variable has an intercept. If not, its noise has mean zero.
        alpha: For "gsp", the significance level of its tests. A larger one gives more edges.
        seed: The same seed and samples give the same result.
        progress: True for a bar on standard error, or a function to call with the share that is done.

    Returns:
        A DAG on the variables. Each edge has the attributes `probability`, that its two variables are
        joined, and `direction`, that it points this way if they are. For "gsp" these are bootstrap shares.

    Raises:
        InputError: If the tables do not fit each other, the constraints contradict each other, there are over 120
            variables, or "gsp" has no control rows.

    Example:
        >>> lab = cb.LinearGaussianSystem(nx.DiGraph([("raf", "mek", {"weight": 0.8})]), seed=0)
        >>> samples = pd.concat([lab.sample({}, 100), lab.sample({"raf": 2.0}, 100)], ignore_index=True)
        >>> list(cb.learn_graph(samples, [{}] * 100 + [{"raf": 2.0}] * 100).edges)
        [('raf', 'mek')]
    """
    if method not in ("score", "gsp"):
        raise InputError(f'method must be "score" or "gsp", got {method!r}.')
    names, Y = _table("samples", samples, allow_nan=True)
    unknown = UnknownGraph(names, required, forbidden, tiers, max_parents=max_parents)
    known = Levers(Names("variable", unknown), levers)
    X = _doses(settings, samples, known, len(Y))
    seed, alpha = validation.whole("seed", seed, least=0), validation.number("alpha", alpha)
    intercept, learn_effects = (
        validation.flag("intercept", intercept),
        validation.flag("learn_effects", learn_effects),
    )
    if method == "gsp":
        control = ~X.any(1)
        if len(Y) and not control.any():
            raise InputError('method="gsp" uses the control rows, and there are none. Use method="score".')
        X, Y = X[control], Y[control]
    data = Pooled.of(known, X, Y, Y.new_ones(len(Y)))
    if np.abs(np.vstack([data.mean, data.root])).max(initial=0) > 1e145:
        raise InputError("The data are too large for float64 to hold their squares. Use larger units.")
    _warn_of_gaps(data, names)
    with _reporting(progress) as report:
        if method == "gsp":
            found = bootstrap_gsp(unknown, known, Y, alpha=alpha, seed=seed, progress=report)
        else:
            options: dict[str, Any] = {"intercept": intercept, "learn_effects": learn_effects, "seed": seed}
            found = find_graphs(unknown, known, data, effort=_EFFORT, progress=report, **options)
    graph, probability = as_digraph(unknown, found.best), found.edge_probability
    for child, parent in np.argwhere(found.best):
        forward, backward = float(probability[child, parent]), float(probability[parent, child])
        joined = forward + backward
        graph.edges[names[parent], names[child]].update(
            probability=min(joined, 1.0), direction=forward / joined if joined else 0.5
        )
    return graph


def check_graph(graph: nx.DiGraph, samples: Any, *, random_graphs: int = 100, seed: int = 0) -> pd.DataFrame:
    """How well each variable's parents predict it on held-out rows, against random graphs as dense.

    This is the check of Zhang et al. (2023), with five-fold cross-validation. It tests which variables are
    joined, and hardly which way. Rows that it was learned from flatter a graph.

    Args:
        graph: A DAG.
        samples: Control samples: a DataFrame with a column for each variable, or an array in the graph's order.
        random_graphs: How many to compare with.
        seed: The seed of the folds and the random graphs.

    Returns:
        A row per variable: `parents`, their number; `r`, the Pearson correlation of the variable with its
        prediction, NaN with no parents; and `random_r` and `random_std`, the mean and standard deviation of
        that in the random graphs where it has parents. `attrs` has the same three for a graph's mean `r`,
        and `p_value`, the share of all the graphs whose mean is at least this one's.

    Raises:
        InputError: If the graph has a cycle, or the samples are too few or lack a variable.
    """
    dag = Dag(graph)
    rng = np.random.default_rng(validation.whole("seed", seed, least=0))
    Y = sample_rows(dag.variables, samples).numpy()
    if len(Y) < LEAST_ROWS:
        raise InputError(f"samples must have at least {LEAST_ROWS} rows, got {len(Y)}.")
    edges = nx.to_numpy_array(graph, weight=None).T > 0
    order = np.argsort([str(name) for name in graph], kind="stable")
    count = validation.whole("random_graphs", random_graphs, least=2)
    scores = held_out_correlations(Y[:, order], edges[order][:, order], count, rng)
    r = pd.DataFrame(scores[:, order.argsort()])
    table = pd.DataFrame(
        {
            "parents": edges.sum(1),
            "r": r.iloc[0],
            "random_r": r.iloc[1:].mean(),
            "random_std": r.iloc[1:].std(),
        }
    )
    table.index = index_of(dag.variables)
    means = r.mean(axis=1)
    table.attrs = {
        "r": float(means.iloc[0]),
        "random_r": float(means.iloc[1:].mean()),
        "random_std": float(means.iloc[1:].std()),
        "p_value": float((~(means < means.iloc[0])).mean()),
    }
    return table


def _table(what: str, value: Any, *, allow_nan: bool) -> tuple[list[Hashable], Tensor]:
    """The column names and the `n x m` numbers of a DataFrame or an array."""
    if not isinstance(value, pd.DataFrame):
        values = validation.tensor(what, value, allow_nan=allow_nan).detach().cpu()
        if values.dim() != 2:
            raise InputError(f"{what} must be a table with a row per sample, got shape {tuple(values.shape)}.")
        return list(range(values.shape[1])), values
    if value.columns.has_duplicates:
        repeated = validation.listing(value.columns[value.columns.duplicated()].unique())
        raise InputError(f"{what} has more than one column named {repeated}.")
    values = torch.empty(value.shape, dtype=torch.float64)
    for k, (name, column) in enumerate(value.items()):
        cells = column.to_numpy(float if column.dtype.kind in "biuf" else object, na_value=np.nan)
        values[:, k] = validation.tensor(f"the column {name!r} of {what}", cells, allow_nan=allow_nan)
    return value.columns.tolist(), values


def _doses(settings: Any, samples: Any, levers: Levers, n: int) -> Tensor:
    """The `n x d` settings."""
    X = torch.zeros(n, len(levers), dtype=torch.float64)
    if settings is None:
        return X
    if not hasattr(settings, "__len__") or isinstance(settings, str | dict):
        raise InputError(f"settings must be a table of doses or a list of dicts, got {type(settings).__name__}.")
    if len(settings) != n:
        raise InputError(f"settings must have a row for each of the {n} samples, got {len(settings)}.")
    if isinstance(settings, pd.DataFrame | pd.Series) and isinstance(samples, pd.DataFrame):
        ours, theirs = settings.index, samples.index
        if not ours.equals(theirs) and ours.isin(theirs).all() and theirs.isin(ours).all():
            raise InputError("settings and samples have the same index in different orders. Align their rows.")
    if isinstance(settings, pd.DataFrame):
        names, doses = _table("settings", settings, allow_nan=bool(levers.switches))
        columns = [levers.names.index(name, "settings") for name in names]
        X[:, columns] = doses
        for j, switch in levers.switches.items():
            if j in columns and switch not in columns:
                X[:, switch] = ~X[:, j].isnan()
            X[X[:, j].isnan(), j] = 0.0
    elif any(hasattr(row, "items") for row in settings):
        X = torch.stack([levers.row(row, f"Row {k} of settings") for k, row in enumerate(settings)])
    elif n:
        X = _table("settings", settings, allow_nan=False)[1]
    return levers.check("settings", X)


def _warn_of_gaps(data: Pooled, names: list[Hashable]) -> None:
    rare, trusted = coverage(data)
    if rare.any():
        left_out = validation.listing(names[i] for i in np.flatnonzero(rare))
        message = f"The samples say nothing about the edges of {left_out}: too few rows have a value."
        warnings.warn(message, CausalBotorchWarning, stacklevel=3)
    if trusted < 0.5:
        message = f"Two of the variables are measured together in {trusted:.0%} of the rows, so only as many count."
        warnings.warn(message, CausalBotorchWarning, stacklevel=3)


@contextmanager
def _reporting(progress: bool | Callable[[float], None]) -> Iterator[Callable[[float], None]]:
    if callable(progress):
        yield progress
    elif validation.flag("progress", progress):
        with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
            task = bar.add_task("Learning the graph", total=1.0)
            yield lambda share: bar.update(task, completed=share)
    else:
        yield lambda share: None
