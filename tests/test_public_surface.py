"""Every released name and signature still works. Additions pass."""

import ast
from dataclasses import dataclass, field
from inspect import Parameter, signature
from pathlib import Path

import pytest

import causal_botorch as cb

from .surface import describe, surface

RELEASES = sorted((Path(__file__).parent / "released").glob("*.txt"))
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD, Parameter.VAR_POSITIONAL)


def read(release):
    return dict(line.split(": ", 1) for line in release.read_text(encoding="utf-8").splitlines())


def parameters(text):
    """A signature's parameters by name, with each default as its source text."""
    tree = ast.parse(f"def function{text}: pass")
    arguments = tree.body[0].args
    for defaults in (arguments.defaults, arguments.kw_defaults):
        defaults[:] = [default and ast.Constant(ast.unparse(default)) for default in defaults]
    namespace = {}
    exec(ast.unparse(tree), namespace)
    # A caller cannot tell what `*args` and `**kwargs` are named.
    stars = {Parameter.VAR_POSITIONAL: "*", Parameter.VAR_KEYWORD: "**"}
    return {stars.get(each.kind, name): each for name, each in signature(namespace["function"]).parameters.items()}


def signature_breaks(released, current):
    old, new = parameters(released), parameters(current)
    for name, was in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif new[name].kind != was.kind:
            yield f"{name} is now {new[name].kind.description}"
        elif was.kind in POSITIONAL and list(new).index(name) != list(old).index(name):
            yield f"{name} has moved"
        elif was.default not in (Parameter.empty, new[name].default):
            yield f"{name} no longer defaults to {was.default}"
    for name, added in new.items():
        if name not in (*old, "*", "**") and added.default is Parameter.empty:
            yield f"{name} is new and required"


def description_breaks(released, current):
    (kind, _, old), (new_kind, _, new) = released.partition(" "), current.partition(" ")
    if kind != new_kind and (kind, new_kind) != ("option", "repeatable"):
        yield f"was {released}, is {current}"
    elif kind == "names":
        yield from (f"{name} is gone" for name in old.split() if name not in new.split())
    elif old.startswith("("):
        yield from signature_breaks(old, new)
    elif old not in (new, "required", ""):
        yield f"was {released}, is {current}"


def breaks(released, current):
    """What a user of the released surface would trip over in the current one."""
    found = []
    for name, description in released.items():
        causes = description_breaks(description, current[name]) if name in current else ["gone"]
        found += [f"{name}: {cause}" for cause in causes]
    for name, description in current.items():
        command = name.rpartition(" ")[0]
        if name not in released and released.get(command) == "command" and description.endswith(" required"):
            found.append(f"{name}: new and required")
    return found


def test_a_release_is_pinned():
    assert RELEASES


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.stem)
def test_nothing_released_is_broken(release):
    released = read(release)
    words = {word for name in ("acquisitions", "benchmark methods") for word in released[name].split()[1:]}
    # These options stay, but their defaults gave wrong results: a table of noise, and plans for one sample.
    for option in ("demo --systems", "suggest --samples-per-experiment"):
        released[f"causal-botorch {option}"] = "option"
    # An override may go if the inherited method takes the same calls.
    found = breaks(released, surface(words, inherited=True))
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, []),
        (lambda a, b=1, e=0, *, c=2, d=3: 0, []),
        (lambda a, b=1, *, e=0, d=3, c=2, **more: 0, []),
        (lambda a=0, b=1, *, c=2, d=3: 0, []),
        (lambda a, *, c=2, d=3: 0, ["b is gone"]),
        (lambda a, b=1, *, c=2, **more: 0, ["d is gone"]),
        (lambda a, e=1, *, c=2, d=3: 0, ["b is gone"]),
        (lambda b=1, a=0, *, c=2, d=3: 0, ["a has moved", "b has moved"]),
        (lambda a, e=0, b=1, *, c=2, d=3: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2, d=3: 0, ["b is now keyword-only"]),
        (lambda a, /, b=1, *, c=2, d=3: 0, ["a is now positional-only"]),
        (lambda a, b=True, *, c=2, d=3: 0, ["b no longer defaults to 1"]),
        (lambda a, b=1, *, c, d=3: 0, ["c no longer defaults to 2"]),
        (lambda a, b=1, *, c=2, d=3, e: 0, ["e is new and required"]),
    ],
)
def test_a_changed_signature_is_judged(function, expected):
    released = describe("f", lambda a, b=1, *, c=2, d=3: 0)
    assert breaks(released, describe("f", function)) == [f"f: {cause}" for cause in expected]


def test_a_changed_class_is_judged():
    @dataclass
    class Changed:
        space: object = field(default_factory=lambda: cb.Ball(2.0))

        @property
        def size(self):
            pass

        def fit(self, data):
            pass

    released = {
        "C": "class (space=Ball())",
        "C.size": "attribute",
        "C.fit": "classmethod (data)",
        "C.predict": "method ()",
    }
    assert breaks(released, describe("C", Changed, inherited=True)) == [
        "C: space no longer defaults to Ball()",
        "C.fit: was classmethod (data), is method (data)",
        "C.predict: gone",
    ]


def test_a_lost_base_of_an_exception_is_caught():
    class InputError(cb.CausalBotorchError):
        pass

    assert breaks(describe("E", cb.InputError), describe("E", InputError)) == ["E bases: ValueError is gone"]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"run --fast": "flag = False", "run --data": "option = None", "acquisitions": "names ei civ mi"}, []),
        ({"plot": "command", "plot --data": "option required"}, []),
        ({"run --out": "option required"}, ["run --out: new and required"]),
        ({"run --seed": "option = 1"}, ["run --seed: was option = 0, is option = 1"]),
        ({"acquisitions": "names civ"}, ["acquisitions: ei is gone"]),
    ],
)
def test_changed_commands_and_names_are_judged(change, expected):
    released = {
        "run": "command",
        "run --data": "option required",
        "run --seed": "option = 0",
        "acquisitions": "names civ ei",
    }
    assert breaks(released, released | change) == expected
