import pytest

from causal_botorch.definition.levers import Clamp
from causal_botorch.errors import InputError
from causal_botorch.io import read_levers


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
