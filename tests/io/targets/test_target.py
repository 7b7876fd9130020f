import pytest

from causal_botorch.definition.criteria import AtLeast, AtMost, Between, Change, Maximize, Minimize
from causal_botorch.errors import CausalBotorchWarning, InputError
from causal_botorch.io import read_samples, read_target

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


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("variable,value\nraf,Maximise", Maximize()),
        ("variable,value,weight\nraf,min,0.5", Minimize(0.5)),
        ("variable;value\nraf;≤ 0,2", AtMost(0.2)),
        ("variable,value\nraf,min -1e-2", AtLeast(-0.01)),
        ("variable,value\nraf,6.8-7.4", Between(6.8, 7.4)),
        ("variable,value\nraf,-2..-1", Between(-2, -1)),
        ("variable,value\nraf,7 ± 1", Between(6, 8)),
        ("variable,value\nraf,max\nraf,< 3", (Maximize(), AtMost(3))),
        ("variable,value,lower,upper\nraf,2,1,", (2, AtLeast(1))),
        ("raf,mek\nmax,", Maximize()),
        ("gene,Delta\nraf,-1", Change(-1)),
        ("gene,avg_log2FC\nraf,-1", Change(-1)),
        (",baseMean,log2FoldChange,padj\nraf,90,2,0.01\nother,5,1,0.5", Change(2)),
    ],
)
def test_targets_as_people_write_them(save, text, wanted):
    assert read_target(save(text), VARIABLES).to_dict() == {"raf": wanted}


@pytest.mark.parametrize(
    ("heading", "cell", "scale", "wanted"),
    [
        ("fold change", "0.25", "log2", Change(-2)),
        ("FC", "100", "log10", Change(2)),
        ("log2FC", "1", None, Change(200)),
        ("% change", "-50", None, Change(-100)),
        ("fold change", ">= 1.5", None, AtLeast(300)),
    ],
)
def test_fold_changes_follow_the_scale_of_the_samples(save, heading, cell, scale, wanted):
    samples = read_samples(save("raf,condition\n150,control\n250,control\n900,A\n", "samples.csv"))
    path = save(f"gene,{heading}\nraf,{cell}\n")
    assert read_target(path, VARIABLES, samples=samples, data_scale=scale)["raf"] == wanted


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("gene,fold change\nraf,2", "data_scale="),
        ("gene,value\nraf,2-Jan", "is a date"),
        ("gene,value\nraf,5 to 1", "row 2.*below its upper"),
        ("gene,value\nraf,lots", "Or write max"),
    ],
)
def test_unclear_targets_are_refused(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_target(save(text), VARIABLES)


def test_a_wild_value_does_not_move_a_mean(save):
    with pytest.warns(CausalBotorchWarning, match="row 4, column 'raf': -999"):
        assert read_target(save("raf\n1\n2\n-999\n3\n4\n5\n"), VARIABLES)["raf"] == 3
