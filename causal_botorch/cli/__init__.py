"""The command line. Each command imports torch only when it runs, so that `--help` answers at once."""

import sys
from typing import Annotated

import typer

from .. import __version__
from ..errors import CausalBotorchError
from . import benchmark, demo, learn_graph, suggest
from .parsing import Command
from .terminal import plain, with_options

app = typer.Typer(
    help="Steer a system with a causal graph to a target mean in few experiments.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command("demo", cls=Command)(demo.command)
app.command("suggest", cls=Command)(suggest.command)
app.command("learn-graph", cls=Command)(learn_graph.command)
app.command("benchmark", cls=Command)(benchmark.command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"causal-botorch {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake gets a message and the exit status 2, with no traceback."""
    try:
        app(arguments, prog_name="causal-botorch")
    except (CausalBotorchError, OSError) as error:
        print("Error:", *map(plain, with_options(str(error)).split("\n")), file=sys.stderr)
        sys.exit(2)
