"""A Sphinx extension that runs the tutorials, and shows their fresh output and pictures.

A tutorial is plain Markdown. Its `python` and `sh` blocks run in order, in a folder that has a copy of `examples`.
A `text` block straight after one holds what that printed. A picture in `images/` is the file of the same name that
the code saved.

The Markdown keeps a copy of the output, for those who read it without the site. To renew that:

    python docs/_ext/tutorials.py docs/tutorials/*.md
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import matplotlib
import torch
from sphinx.util.logging import getLogger

import causal_botorch as cb

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
BLOCK = re.compile(
    r"(?P<block>^```(?P<language>python|sh)\n(?P<code>.*?)^```\n)(?P<output>\n```text\n.*?^```\n)?",
    re.DOTALL | re.MULTILINE,
)
PICTURE = re.compile(r"\]\(images/([^)]+)\)")
PROGRAMS = {"python": [sys.executable], "causal-botorch": [sys.executable, "-m", "causal_botorch"]}
# What a command prints must fit the page.
TERMINAL = {"COLUMNS": "92", "NO_COLOR": "1", "PYTHONIOENCODING": "utf-8"}


def _run_python(code: str, namespace: dict[str, Any]) -> str:
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", cb.CausalBotorchWarning)
        warnings.showwarning = lambda message, category, *place: print(f"{category.__name__}: {message}")
        exec(code, namespace)
    return printed.getvalue()


def _run_commands(code: str) -> str:
    """Run the few commands that the tutorials use, with no shell, so that the site also builds on Windows."""
    printed = ""
    for line in code.replace("\\\n", " ").splitlines():
        match shlex.split(line):
            case ["cd", folder]:
                os.chdir(folder)
            case ["cp", "-r", source, destination]:
                shutil.copytree(source, destination)
            case [program, *arguments]:
                command = [*PROGRAMS[program], *arguments]
                done = subprocess.run(command, capture_output=True, encoding="utf-8", env=os.environ | TERMINAL)
                if done.returncode:
                    raise RuntimeError(f"{line} failed: {done.stderr}")
                printed += done.stdout + done.stderr
    return printed


def run(text: str, pictures: Path) -> str:
    """Run a tutorial, copy its pictures into a folder, and return its text with the fresh output."""
    namespace = {"__name__": "__main__"}

    def with_output(found: re.Match[str]) -> str:
        is_python = found["language"] == "python"
        printed = _run_python(found["code"], namespace) if is_python else _run_commands(found["code"])
        if not found["output"]:
            return found["block"]
        lines = "\n".join(line.rstrip() for line in printed.strip("\n").splitlines())
        return f"{found['block']}\n```text\n{lines}\n```\n"

    matplotlib.use("agg")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    pictures = pictures.resolve()
    pictures.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), matplotlib.rc_context():
        shutil.copytree(EXAMPLES, "examples")
        # As in a Python that was started here, `examples` can be imported.
        with mock.patch.object(sys, "path", [folder, *sys.path]):
            text = BLOCK.sub(with_output, text)
        for name in PICTURE.findall(text):
            shutil.copyfile(name, pictures / name)
    return text


def _read(app: Any, page: str, source: list[str]) -> None:
    if not (page.startswith("tutorials/") and app.config.run_tutorials):
        return
    pictures = Path(app.doctreedir) / "pictures"
    start = time.perf_counter()
    text = run(source[0], pictures)
    getLogger(__name__).info(f"{page} ran in {time.perf_counter() - start:.0f} s")
    relative = Path(os.path.relpath(pictures, Path(app.srcdir) / "tutorials")).as_posix()
    source[0] = PICTURE.sub(lambda found: f"]({relative}/{found[1]})", text)


def setup(app: Any) -> None:
    app.add_config_value("run_tutorials", True, "env", bool)
    app.connect("source-read", _read)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        path.write_text(run(path.read_text(encoding="utf-8"), path.parent / "images"), encoding="utf-8")
