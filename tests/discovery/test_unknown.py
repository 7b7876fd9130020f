import dataclasses

import numpy as np
import pytest

from causal_botorch.discovery.unknown import MOST_VARIABLES, UnknownGraph
from causal_botorch.errors import InputError


def test_it_is_stored_as_plain_tuples_and_compares_by_meaning():
    graph = UnknownGraph(np.array([3, 1, 2]), [["1", 2], (3, 1), (3, 1)], tiers=[{3}, [2, 1]], max_parents=2.0)
    assert dataclasses.astuple(graph) == ((3, 1, 2), ((3, 1), (1, 2)), (), ((3,), (1, 2)), 2)
    assert {graph} == {UnknownGraph([3, 1, 2], [(3, 1), (1, 2)], tiers=[[3], [1, 2]], max_parents=2)}
    assert [type(name) for name in graph] == [int] * 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        graph.required = ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"required": [("a", "b")], "forbidden": [("a", "b")]}, "'a' -> 'b' is both required and forbidden"),
        ({"required": [("a", "b"), ("b", "c"), ("c", "a")]}, "cycle: 'a' -> 'b' -> 'c' -> 'a'"),
        ({"required": [("b", "a")], "tiers": [["a"], ["b"]]}, "'b' is in tier 2 and 'a' in tier 1"),
        ({"required": [("a", "c"), ("b", "c")], "max_parents": 1}, "into 'c' are required from 'a', 'b'"),
        ({"required": [("a", "a")]}, "'a' to itself"),
        ({"required": ("a", "b")}, "pairs, but holds 'a'"),
        ({"forbidden": [("a", "z")]}, "forbidden names the unknown variable 'z'"),
        ({"tiers": [["a"], ["a", "b"]]}, "'a' in more than one tier"),
        ({"tiers": ["a", "b"]}, "Each tier must be a list"),
        ({"max_parents": -1}, "max_parents"),
        ({"variables": "abc"}, "must be a list of names"),
        ({"variables": {"a", "b"}}, "a set has no order"),
        ({"variables": []}, "empty"),
        ({"variables": ["a", "a"]}, "'a' more than once"),
        ({"variables": range(MOST_VARIABLES + 1)}, f"at most {MOST_VARIABLES} variables"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        UnknownGraph(**{"variables": ["a", "b", "c"], **options})
