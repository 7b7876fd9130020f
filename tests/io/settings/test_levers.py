import pytest

from causal_botorch.definition.levers import Clamp
from causal_botorch.errors import InputError
from causal_botorch.io import read_levers, read_space
from causal_botorch.spaces.continuous import Box


def test_shifts_clamps_and_unknown_targets(save):
    text = "Variable;Lever;shift;clamp\nMEK;007;-1,5;\nNA;007;2;\n;icam2;;\n7;ko;;0\n"
    assert read_levers(save(text), variables=["mek", "NA", 7]) == {
        "007": {"mek": -1.5, "NA": 2},
        "icam2": {},
        "ko": {7: Clamp(0)},
    }
    assert read_levers(save("lever,variable,clamp\nko,B2M,1\nr,NA,NA")) == {"ko": {"B2M": Clamp(1)}, "r": {}}


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,mekk,1,", "row 2, column 'variable': .*Did you mean 'mek'"),
        ("a,mek,,", "no shift or clamp"),
        ("a,mek,1,1", "both"),
        ("a,,1,", "no variable"),
        (",mek,1,", "no name"),
        ("a,mek,1,\na,MEK,2,", "row 3.*twice"),
        ("a,mek,1,\nA,mek,2,", "differ only in case"),
        ("", "no levers"),
    ],
)
def test_mistakes(save, rows, cause):
    with pytest.raises(InputError, match=cause):
        read_levers(save(f"lever,variable,shift,clamp\n{rows}"), variables=["mek"])


def test_places_and_bounds(save):
    text = "lever,variable,shift,Min,Max,step,scale\nheat,a,?,150,200,,\nheat,b,,,,,\nsalt,a,2,0.1,10,0.1,log\n"
    assert read_levers(save(text)) == {"heat": ["a", "b"], "salt": {"a": 2}}
    assert read_space(save(text)) == Box(
        {"heat": 150, "salt": 0.1}, {"heat": 200, "salt": 10}, None, {"salt": 0.1}, ["salt"]
    )
    assert read_levers(save("lever,variable\nheat,a\n")) == {"heat": ["a"]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lever,lower,upper\na,2,1", "row 2: the lower bound"),
        ("lever,lower,upper,log\na,0,1,yes", "above zero"),
        ("lever,lower,upper\na,0,", "'a' lack"),
        ("lever,variable,upper\na,x,1\na,y,2", "two values"),
        ("lever,variable,shfit\na,x,1", "columns must be"),
        ("lever,variable,shift\na,x,1\na,y,?", "some variables only"),
    ],
)
def test_mistakes_in_bounds(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_space(save(text))
