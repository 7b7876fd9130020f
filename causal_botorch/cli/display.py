"""Print results and warnings."""

import json
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich.cells import cell_len
from rich.padding import Padding
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from ..errors import CausalBotorchWarning
from .terminal import console, plain, with_options

JSON_VERSION = 1
_MOST_WARNINGS = 10
# So many spaces keep a table's columns apart.
_GAP = 2


class Screen:
    """A terminal on which any name can be shown, if need be as an escape such as `\\u03b1`."""

    def __init__(self, *, stderr: bool = False) -> None:
        self._console = console(stderr=stderr)
        # In a terminal, warnings follow the results.
        self._is_fresh = not (stderr and self._console.is_terminal)

    def _text(self, value: object, style: str = "") -> Text:
        encoding = self._console.encoding
        return Text(plain(value).encode(encoding, "backslashreplace").decode(encoding), style)

    def heading(self, text: str) -> None:
        if not self._is_fresh:
            self._console.print()
        self._console.print(self._text(text, "bold"), soft_wrap=True)
        self._is_fresh = False

    def lines(self, lines: Iterable[str]) -> None:
        for line in filter(None, lines):
            if self._console.is_terminal:
                self._console.print(Padding.indent(self._text(line), 2))
            else:  # One fact a line, for logs and grep.
                self._console.print(self._text(f"  {line}"), soft_wrap=True)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]], *, names: int = 1) -> None:
        """The first `names` columns hold names, and the others numbers."""
        table = Table(box=None, padding=(0, 0, 0, 2), header_style="underline")
        for k, heading in enumerate(header):
            table.add_column(self._text(heading), justify="left" if k < names else "right", overflow="fold")
        for row in rows:
            table.add_row(*map(self._text, row))
        self._console.print(table)

    def wide_table(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        """Never break a cell. The columns that a terminal has no room for follow below, with the first one again."""
        lines = [[self._text(cell).plain for cell in row] for row in (header, *rows)]
        widths = [_GAP + max(map(cell_len, column)) for column in zip(*lines, strict=True)]
        room = self._console.width if self._console.is_terminal else math.inf
        parts = [[0]]
        for column in range(1, len(widths)):
            if len(parts[-1]) > 1 and sum(widths[k] for k in parts[-1]) + widths[column] > room:
                parts.append([0])
            parts[-1].append(column)
        for part in parts:
            for line in lines:
                text = Text()
                for k in part:
                    text.append(" " * (widths[k] - cell_len(line[k])))
                    text.append(line[k], "underline" if line is lines[0] else "")
                self._console.print(text, soft_wrap=True)


@contextmanager
def gathering_warnings(first: Iterable[str]) -> Iterator[list[str]]:
    """Yield the list of distinct warnings so far, and print it on standard error at the end."""
    messages = list(first)

    def keep(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        is_for_programmers = issubclass(category, DeprecationWarning | FutureWarning)
        if not is_for_programmers and (text := with_options(" ".join(str(message).split()))) not in messages:
            messages.append(text)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", CausalBotorchWarning)
            warnings.showwarning = keep
            yield messages
    finally:
        if messages:
            screen, left = Screen(stderr=True), len(messages) - _MOST_WARNINGS
            screen.heading("Warnings")
            screen.lines(f"- {message}" for message in messages[:_MOST_WARNINGS])
            screen.lines([f"and {left:,} more, which --report and --json list."] * (left > 0))


@contextmanager
def stages(*, is_long: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that says on standard error which stage of the work begins.

    A terminal shows the stage and the time so far, and clears them at the end. A log gets a line for each stage, but
    only if the work `is_long`.
    """
    output = console(stderr=True)
    if not output.is_terminal:
        yield lambda stage: output.print(f"{stage}...", soft_wrap=True) if is_long else None
        return
    columns = SpinnerColumn("line"), TextColumn("{task.description}"), TimeElapsedColumn()
    with Progress(*columns, console=output, transient=True, redirect_stdout=False, redirect_stderr=False) as bar:
        task = bar.add_task("Working", total=None)
        yield lambda stage: bar.update(task, description=stage)


def print_json(result: dict[str, Any]) -> None:
    """Print strict JSON in ASCII, with null for what is not a number."""
    print(json.dumps(_strict({"format_version": JSON_VERSION, **result}), indent=2, allow_nan=False))


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
