"""`causal-botorch demo`: campaigns on simulated systems, with CIV beside random designs."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.progress import Progress
from rich.table import Table

from .starting import loading
from .terminal import console

if TYPE_CHECKING:
    from ..campaign.problem import Problem
    from ..definition.levers import Setting
    from ..simulation import LinearGaussianSystem

_METHODS = {"civ": "CIV", "random": "random"}
# The size of the simulations of Zhang et al. (2023).
_VARIABLES, _SHIFTED, _RADIUS, _CONTROLS = 30, 10, 5.0, 30


def command(
    experiments: Annotated[int, typer.Option(min=1, help="Experiments in each campaign.")] = 20,
    systems: Annotated[int, typer.Option(min=1, help="Simulated systems to average over.")] = 30,
    seed: Annotated[int, typer.Option(min=0, help="Draws the systems, the hidden shifts and the noise.")] = 0,
) -> None:
    """Find the hidden shifts behind a simulated system's target, with CIV and with random designs."""
    with Progress(console=console(stderr=True)) as progress:
        steps = sorted({round(experiments * k / 5) for k in range(6)})
        task = progress.add_task("Loading", total=len(_METHODS) * systems * len(steps))
        with loading():
            import numpy as np

            from ..campaign.problem import Problem
            from ..simulation import LinearGaussianSystem
            from ..spaces.continuous import Ball

        distances = np.zeros((systems, len(steps), len(_METHODS)))
        first: dict[str, Setting] = {}
        for k in range(systems):
            system = LinearGaussianSystem.random(_VARIABLES, seed=seed + k)
            hidden = system.random_setting(_SHIFTED, radius=_RADIUS, downstream=True, seed=seed + k)
            target = system.mean(hidden)
            problem = Problem(system.graph, target, space=Ball(_RADIUS))
            start = np.linalg.norm(system.mean({}) - target)
            first.setdefault("true", hidden)
            for column, (method, label) in enumerate(_METHODS.items()):
                for step, setting in enumerate(_campaign(system, problem, method, steps, seed + k)):
                    distances[k, step, column] = np.linalg.norm(system.mean(setting) - target) / start
                    progress.update(task, advance=1, description=f"System {k + 1} of {systems}, {label:6}")
                first.setdefault(label, setting)

    out = console()
    out.print(
        f"\nEach simulated system has {_VARIABLES} variables and a known causal graph. Its target is the mean that "
        f"hidden shifts of {_SHIFTED} variables give. A campaign starts from {_CONTROLS} control samples, and each "
        "experiment gives one more sample.\n\nTrue distance to the target if the recommendation is applied "
        f"(doing nothing is 1; mean of {systems} system{'s' * (systems > 1)}):"
    )
    out.print(
        _table(["experiments", *_METHODS.values()], dict(zip(map(str, steps), distances.mean(0).tolist(), strict=True)))
    )
    if systems > 1:
        errors = distances[:, -1].std(0, ddof=1) / systems**0.5
        out.print("The last row's standard errors are {:.3f} and {:.3f}.\n".format(*errors))
    out.print("The shifts recommended in the end, for the first system:")
    moved = sorted(first["true"], key=lambda name: -abs(first["true"][name]))
    shifts = {name: [setting[name] for setting in first.values()] for name in moved}
    shifts["largest other"] = [
        max((dose for name, dose in setting.items() if name not in moved), key=abs, default=0.0)
        for setting in first.values()
    ]
    out.print(_table(["variable", *first], shifts))


def _campaign(
    system: "LinearGaussianSystem", problem: "Problem", method: str, steps: list[int], seed: int
) -> Iterator["Setting"]:
    """The recommendation after each of these numbers of experiments. Every method meets the same noise."""
    import numpy as np

    from ..campaign import Campaign

    campaign, noise = Campaign(problem, method, seed=seed), np.random.default_rng([seed, 1])
    campaign.observe({}, system.sample({}, _CONTROLS, seed=noise))
    for step in range(steps[-1] + 1):
        for setting in campaign.suggest() if step else ():
            campaign.observe(setting, system.sample(setting, 1, seed=noise))
        if step in steps:
            yield campaign.recommend().setting


def _table(columns: list[str], rows: dict[str, list[float]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    for column in columns:
        table.add_column(column, justify="right")
    for name, values in rows.items():
        table.add_row(name, *(f"{value:z.3f}" for value in values))
    return table
