import numpy as np
import pandas as pd
import pytest

from causal_botorch.errors import InputError
from causal_botorch.io import read_levers, read_samples
from causal_botorch.io.measurements import samples

LEVERS = ["A", "B", "CD8+"]


def settings(result):
    return [setting for setting, _ in result.groups()]


def test_what_is_read(save):
    text = "id,Y ,x,note,Condition,dose_B\n1,1,2,hi,Ctrl,\n2,3,,,b + a,2\n3,,,,A,\n4,5,6,,A+B,2\n"
    result = read_samples(save(text), ["X", "Y"], levers=LEVERS)
    np.testing.assert_array_equal(result.samples, [[2, 1], [np.nan, 3], [6, 5]])
    assert (result.ignored, result.n_planned, result.levers) == (("id", "note"), 1, tuple(LEVERS))
    assert result.conditions.to_dict() == {2: "Ctrl", 3: "B+A", 5: "A+B"}
    assert result.doses.to_dict("list") == {"A": [0, 1, 1], "B": [0, 2, 2], "CD8+": [0, 0, 0]}
    assert [(s, list(rows.index)) for s, rows in result.groups()] == [({}, [2]), ({"A": 1, "B": 2}, [3, 5])]
    assert list(read_samples(save(text)).samples) == ["Y", "x"]


@pytest.mark.parametrize("levers", [LEVERS, None])
@pytest.mark.parametrize(
    ("header", "row", "setting"),
    [
        ("condition", "CD8+", {"CD8+": 1}),
        ("condition", "CD8++A", {"CD8+": 1, "A": 1}),
        ("condition", "A + CD8+", {"CD8+": 1, "A": 1}),
        ("condition", "A+ctrl", {"A": 1}),
        ("condition", "A@1e+3+B@-0.5", {"A": 1000, "B": -0.5}),
        ("condition,dose", "A,0.5", {"A": 0.5}),
        ("condition,dose", "A,0", {}),
        ("condition,dose", "control,5", {}),
        ("condition,dose,dose_B,dose_unit", "A+B,2,3,mM", {"A": 2, "B": 3}),
        ("dose_A,DOSE_B", "-2,", {"A": -2}),
        ("note", "text", {}),
    ],
)
def test_settings(save, header, row, setting, levers):
    assert settings(read_samples(save(f"x,{header}\n1,{row}\n"), ["x"], levers=levers)) == [setting]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,condition\n1,A+CD9+", "row 2, column 'condition': .* is unknown.*Did you mean 'CD8\\+'"),
        ("x,condition\n1,A\n2,", "row 3, column 'condition': the condition is missing"),
        ("x,condition\n1,\n2,A", "row 2, column 'condition': the condition is missing"),
        ("x,condition\n1,1-Mar", "turned into a date"),
        ("x,condition\n1,A+a", "twice"),
        ("x,condition,dose_A\n1,control,2", "row 2, column 'dose_A': .* does not name it"),
        ("x,condition,dose_A\n1,A@3,2", "gives 3"),
        ("x,condition,dose\n1,A,5\n1,A,", "row 3, column 'dose': the dose of 'A' is missing"),
        ("x,dose\n1,5", "which lever"),
        ("x,dose_C\n1,5", "'C' is not a known lever"),
        ("x,dose_A,dose_a\n1,5,5", "duplicates"),
        ("x,treatment\n1,A\n2,control", "'treatment' seems to hold conditions"),
    ],
)
def test_doubtful_settings_are_refused(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_samples(save(text), ["x"], levers=LEVERS)


def test_case_is_tolerated_unless_ambiguous(save):
    assert read_samples(save("X,x\n1,2"), ["x", "X"]).samples.iloc[0].tolist() == [2, 1]
    with pytest.raises(InputError, match="could be any of the variables"):
        read_samples(save("AB,c\n1,2"), ["Ab", "aB"])
    with pytest.raises(InputError, match="several ways"):
        read_samples(save("x,condition\n1,A++B"), levers=["A", "A+", "B", "+B"])


def test_named_column_and_control(save):
    result = read_samples(save("dose,drug\n1,DMSO\n2,NA\n"), ["dose"], condition="drug", control="dmso")
    assert settings(result) == [{}, {"NA": 1}]


def test_many_doses_are_sparse(save, monkeypatch):
    path = save("x,condition\n1,A@2\n2,control\n3,B\n")
    dense = read_samples(path).doses
    monkeypatch.setattr(samples, "_DENSE_DOSES", 0)
    sparse = read_samples(path).doses
    assert sparse.sparse.density == pytest.approx(1 / 3)
    pd.testing.assert_frame_equal(sparse.sparse.to_dense(), dense)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sachs", "melanoma24", "light_tunnel"])
def test_recorded_data_agree_with_pandas(data_dir, name):
    expected = pd.read_csv(data_dir / name / "samples.csv")
    result = read_samples(data_dir / name / "samples.csv", levers=read_levers(data_dir / name / "levers.csv"))
    assert list(result.conditions) == list(expected.pop("condition"))
    np.testing.assert_array_equal(result.samples, expected)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("x,group\n1,control\n2,treated", "group"),
        ("x,Compound\n1,p\n2,q", "Compound"),
        (",x\nvehicle,1\nq,2", "column 1"),
        ("x,,y\n1,DMSO,1\n2,q,2", "column 2"),
        ("Unnamed: 0,x\nx_rep1,1\nx_rep2,2", "Unnamed: 0"),
    ],
)
def test_treated_rows_never_pass_for_controls_and_the_advice_works(save, text, name):
    with pytest.raises(InputError, match=f"seems to hold conditions.*condition='{name}'.*condition='none'"):
        read_samples(save(text))
    assert len(settings(read_samples(save(text), condition=name))) == 2
    assert settings(read_samples(save(text), condition="none")) == [{}]


@pytest.mark.parametrize("header", [",A,B", "A,B", "Unnamed: 0,A,B", "sample,A,B"])
@pytest.mark.parametrize("levers", [None, ["A", "C", "D"]])
def test_row_names_may_be_the_conditions(save, header, levers):
    result = read_samples(save(f"{header}\nA,1,2\nC,3,4\nD,5,6\nA+C,7,8\n"), levers=levers)
    assert settings(result) == [{"A": 1}, {"C": 1}, {"D": 1}, {"A": 1, "C": 1}]
    assert result.samples.to_dict("list") == {"A": [1, 3, 5, 7], "B": [2, 4, 6, 8]}


@pytest.mark.parametrize("names", [["cell1", "cell2"], ["ctrl_1", "ctrl_2"], [f"C{i}" for i in range(1, 13)]])
def test_row_names_of_samples_are_no_conditions(save, names):
    assert settings(read_samples(save(",C3,B\n" + "".join(f"{name},{i},2\n" for i, name in enumerate(names))))) == [{}]


@pytest.mark.parametrize(("name", "message"), [("drug", "columns are 'X', 'Y', 'group'"), ("X", "'X' is a variable")])
def test_a_wrong_condition_column_is_explained(save, name, message):
    with pytest.raises(InputError, match=message):
        read_samples(save("X,Y,group\n1,2,control\n"), ["X", "Y"], condition=name)
