"""The options that `suggest` and `learn-graph` share."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

FILES, READING, KNOWLEDGE, METHOD, OUTPUT = "Files", "Reading the data", "Learning the graph", "Method", "Output"


def option(panel: str, text: str, metavar: str | None = None, *names: str, **more: Any) -> Any:
    # A flag gets a blank, since Typer's own "<bool>" reads as if it took a value.
    return typer.Option(*names, help=text, metavar=metavar or " ", rich_help_panel=panel, **more)


Data = Annotated[
    list[Path], option(FILES, "A row per sample, a column per variable: CSV, TSV, xlsx or h5ad. Repeatable.", "FILE")
]
Levers = Annotated[
    Path | None,
    option(
        FILES, "Columns: lever, variable, shift, clamp, cost, lower, upper, step, log, choices, when, context.", "FILE"
    ),
]
Knockouts = Annotated[
    bool, option(FILES, "One lever per variable, which lowers it by its control mean.", None, "--knockouts")
]
Activations = Annotated[
    bool, option(FILES, "One lever per variable, which raises it as the tried ones did.", None, "--activations")
]

Condition = Annotated[
    str | None, option(READING, "The column that says what was applied, or none.", "COLUMN", show_default="condition")
]
Control = Annotated[
    list[str] | None, option(READING, "The control's label. Repeatable.", "NAME", show_default="control, ctrl, ...")
]
Changes = Annotated[
    bool | None,
    option(READING, "The values are changes from the control, which is 0.", show_default="if they look so"),
]
SkipUnknown = Annotated[
    bool, option(READING, "Leave out the rows whose condition is blank or no lever.", None, "--skip-unknown")
]
PoolGuides = Annotated[
    bool, option(READING, "Read JAK1_1 and sgJAK1-2 as JAK1, and NT_1 as the control.", None, "--pool-guides")
]
KeepAll = Annotated[bool, option(READING, "Believe every value, and use repeated rows.", None, "--keep-all")]
Layer = Annotated[str | None, option(READING, "The layer of an h5ad file, or raw.", "NAME", show_default="X")]
Sheet = Annotated[str | None, option(READING, "The sheet of the workbook of samples.", "NAME")]
Encoding = Annotated[str | None, option(READING, "The text files' encoding, if it is misread.", "NAME")]
Decimal = Annotated[Literal[".", ","] | None, option(READING, "The decimal mark, if 1,234 could be either.", "MARK")]

Variables = Annotated[
    str | None, option(KNOWLEDGE, "The variables to use.", "A,B,...", show_default="every column of numbers")
]
Require = Annotated[list[str] | None, option(KNOWLEDGE, "An edge that the graph has. Repeatable.", "CAUSE,EFFECT")]
Forbid = Annotated[list[str] | None, option(KNOWLEDGE, "An edge that it lacks. Repeatable.", "CAUSE,EFFECT")]
Tier = Annotated[
    list[str] | None, option(KNOWLEDGE, "Variables that no later tier acts on. Repeat it, earliest first.", "A,B,...")
]
MaxParents = Annotated[int | None, option(KNOWLEDGE, "The most direct causes of any variable.", "N", min=0)]

Json = Annotated[bool, option(OUTPUT, "Print JSON alone on standard output.", None, "--json")]
