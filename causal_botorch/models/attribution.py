"""The change between two settings as linear equations: what each lever does directly, and what each edge passes on.

A linear mechanism's mean slopes are its weights. Those of a nonlinear one are its integrated gradients (Sundararajan
et al., 2017): its slopes, on average along the straight line between its inputs under the two settings. Either way a
variable's change is the levers' direct effects plus its parents' changes times their slopes, with nothing left over.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..definition.graph import Dag
from ..definition.levers import Levers
from .equations import Equations
from .propagation import Propagator, plan_stages


@dataclass(frozen=True, eq=False)
class Comparison:
    """A setting and the baseline that it is compared with, on average over `m` contexts.

    A source is a lever or a context as the user knows it, so a choice's columns are one source, and so are a dose
    and its switch.

    Attributes:
        levers: The `d` levers.
        before: The baseline's `m x d` values.
        after: The setting's `m x d` values.
        log: The columns whose values matter by their ratios.
    """

    levers: Levers
    before: Tensor
    after: Tensor
    log: tuple[int, ...] = ()

    @cached_property
    def source_of(self) -> Tensor:
        """For each of the `d` columns, the position of its source in `levers.inputs`."""
        result = torch.zeros(self.before.shape[-1], dtype=torch.long)
        for source, columns in enumerate(self.levers.inputs.values()):
            result[columns] = source
        result[list(self.levers.switches.values())] = result[list(self.levers.switches)]
        return result

    @cached_property
    def changed(self) -> Tensor:
        """The positions of the columns that differ."""
        return (self.before != self.after).any(0).nonzero()[:, 0]

    @cached_property
    def holders(self) -> dict[int, int]:
        """By each variable that either setting holds, the source that holds it. The setting's comes first."""
        result: dict[int, int] = {}
        for row in (self.after[0], self.before[0]) if self.levers.has_clamps else ():
            for source in self.source_of[row != 0].unique().tolist():
                clamp = self.levers.clamp(row * (self.source_of == source))
                assert clamp is not None
                for variable in clamp[0].nonzero()[:, 0].tolist():
                    result.setdefault(variable, source)
        return result

    def line(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `m x k x d` settings at `k` shares of the way from the baseline, and their rates of change."""
        before = self.before[:, None]
        after = self.after[:, None]
        is_log = torch.zeros_like(before, dtype=torch.bool)
        is_log[..., list(self.log)] = True
        is_log &= (before > 0) & (after > 0)
        log_ratio = (after / before).log()
        by_ratio = before * (shares[:, None] * log_ratio).exp()
        settings = by_ratio.where(is_log, before.lerp(after, shares[:, None]))
        return settings, (by_ratio * log_ratio).where(is_log, after - before)


@dataclass(frozen=True, eq=False)
class Attribution:
    """A comparison in each of `n` systems and `m` contexts.

    Attributes:
        dag: The graph.
        slopes: `n x m x edges`, by how much a unit of each parent's change moves its child.
        sources: The source of each of `f` direct effects.
        variables: The variable of each. No pair of a source and a variable comes twice.
        direct: The `n x m x f` direct effects.
    """

    dag: Dag
    slopes: Tensor
    sources: Tensor
    variables: Tensor
    direct: Tensor

    @classmethod
    def summed(cls, dag: Dag, slopes: Tensor, sources: Tensor, variables: Tensor, direct: Tensor) -> "Attribution":
        """Take direct effects in which a pair may come several times, as with the columns of a choice."""
        p = len(dag)
        pairs, position = (sources * p + variables).unique(return_inverse=True)
        totals = direct.new_zeros(*direct.shape[:-1], len(pairs)).index_add(-1, position, direct)
        return cls(dag, slopes, pairs // p, pairs % p, totals)

    def totals(self, group_of: Tensor, groups: int) -> Tensor:
        """The `n x groups x p` changes that each group of sources makes by all paths, given each source's group."""
        p = len(self.dag)
        inflow = self.direct.new_zeros(*self.direct.shape[:-1], groups * p)
        inflow.index_add_(-1, group_of[self.sources] * p + self.variables, self.direct)
        propagate = Propagator(plan_stages(self.dag, set(), inflow.device), self.slopes)
        return propagate(inflow.unflatten(-1, (groups, p))).mean(1)


def of_equations(dag: Dag, equations: Equations, comparison: Comparison) -> Attribution:
    """The attribution in one linear system, or of a batch of `n`. Over contexts it is that at their mean."""
    if len(comparison.before) > 1:
        before, after = comparison.before.mean(0, keepdim=True), comparison.after.mean(0, keepdim=True)
        comparison = replace(comparison, before=before, after=after)
    p = len(dag)
    ends = equations(torch.cat([comparison.before, comparison.after])).reshape(-1, 2, p)
    n = len(ends)
    step = (comparison.after - comparison.before)[0]
    columns, variables, amounts = comparison.levers.shifts
    is_moved = step[columns] != 0
    columns = columns[is_moved]
    variables = variables[is_moved]
    direct = (amounts[is_moved] * step[columns]).expand(n, -1)
    if equations.departures is not None:
        changed = comparison.changed
        learned = equations.departures[..., changed] * step[changed]
        columns = torch.cat([columns, changed.repeat(p)])
        variables = torch.cat([variables, torch.arange(p).repeat_interleave(len(changed))])
        direct = torch.cat([direct, learned.reshape(n, p * len(changed))], -1)

    held = torch.tensor(list(comparison.holders), dtype=torch.long)
    holders = torch.tensor(list(comparison.holders.values()), dtype=torch.long)
    _, children = equations.edges
    slopes = equations.weights.expand(n, -1) * ~torch.isin(children, held)
    direct = torch.cat([direct * ~torch.isin(variables, held), (ends[:, 1] - ends[:, 0])[:, held]], -1)
    sources = torch.cat([comparison.source_of[columns], holders])
    return Attribution.summed(dag, slopes[:, None], sources, torch.cat([variables, held]), direct[:, None])


def ancestry(dag: Dag, variables: Sequence[int]) -> list[int]:
    """The positions of these variables and of all their ancestors, with every parent before its child."""
    order = [variable for level in dag.levels for variable in level]
    needed = set(variables)
    for variable in reversed(order):
        if variable in needed:
            needed.update(dag.parents[variable])
    return [variable for variable in order if variable in needed]
