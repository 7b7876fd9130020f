"""Every public function, class and method describes its arguments and its result, and its example runs."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest
import torch

import causal_botorch as cb

REFERENCE = runpy.run_path(str(Path(__file__).parent.parent / "docs" / "_ext" / "reference.py"))
OBJECTS = REFERENCE["public_objects"]()
# The library makes these, and their users only read them.
RESULTS = (cb.Recommendation, cb.ModelCheck, cb.io.Samples, cb.benchmark.Results)


def documented():
    for name, value in OBJECTS.items():
        yield name, value
        if inspect.isclass(value):
            members = REFERENCE["public_members"](value)
            yield from ((f"{name}.{member}", getattr(value, member)) for member in members)


DOCUMENTED = dict(documented())


def section(text, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", text, re.MULTILINE)
    return found[1] if found else ""


def omissions(value):
    text = inspect.getdoc(value) or ""
    if not text:
        yield "a docstring"
    if not callable(value) or value in RESULTS or (inspect.isclass(value) and issubclass(value, Exception)):
        return
    signature = inspect.signature(value)
    entries = re.findall(r"^    (\S.*?):", section(text, "Args"), re.MULTILINE)
    described = {"self", "args", "kwargs", *re.findall(r"\w+", " ".join(entries))}
    yield from (name for name in signature.parameters if name not in described)
    has_result = not inspect.isclass(value) and signature.return_annotation not in (None, "None")
    if has_result and not (section(text, "Returns") or section(text, "Yields")):
        yield "Returns"


def test_arguments_and_results_are_described():
    missing = {name: list(omissions(value)) for name, value in DOCUMENTED.items()}
    assert {name: parts for name, parts in missing.items() if parts} == {}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, value in DOCUMENTED.items() if ">>>" in (value.__doc__ or "")])
def test_an_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imported = {"cb": cb, "nx": nx, "pd": pd, "torch": torch} | {name: getattr(cb, name) for name in cb.__all__}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(DOCUMENTED[name]), imported, name, None, 0)
    assert not doctest.DocTestRunner().run(example).failed
