import pytest

from causal_botorch.errors import CausalBotorchWarning, InputError
from causal_botorch.io import read_target

VARIABLES = ["raf", "mek", "NA"]


@pytest.mark.parametrize(
    "text",
    [
        "variable,value\nNA,2\nRAF,1.5\n",
        "Value;Variable\n1,5;raf\n;mek\n2;NA\n",
        ",0\nraf,1.5\nNA,2\n",
        "NA,note,raf\n1,a,1\n3,b,\nNA,c,2\n",
        "raf,NA\n1.5,2\n",
    ],
)
def test_partial_targets(save, text):
    assert list(read_target(save(text), VARIABLES).items()) == [("raf", 1.5), ("NA", 2)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("variable,value\nraff,1", "row 2, column 'variable'.*Did you mean 'raf'"),
        ("variable,value\nraf,1\nraf,2", "has a value already"),
        ("raf,1\nmek,2", "header is missing"),
        ("raf,2-Sep\n1,2", "into a date"),
        ("a,b\n1,2", "no value for any"),
    ],
)
def test_mistakes(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_target(save(text), VARIABLES)


@pytest.mark.parametrize(
    ("text", "doubt"), [("raf,mekk\n2,1", "'mek' has no target"), ("raf,condition\n1,a\n3,b", "several")]
)
def test_doubts(save, text, doubt):
    with pytest.warns(CausalBotorchWarning, match=doubt):
        assert read_target(save(text), VARIABLES).to_dict() == {"raf": 2}
