"""Samples as screens and instruments label them."""

import pickle

import numpy as np
import openpyxl
import pytest

from causal_botorch.errors import CausalBotorchWarning, InputError
from causal_botorch.io import read_samples

GENES = ["JAK1", "NKX2-1", "Atg5"]


def settings(result):
    return [setting for setting, _ in result.groups()]


@pytest.mark.parametrize(
    ("label", "genes"),
    [
        ("JAK1_2", ["JAK1"]),
        ("sgJAK1-1", ["JAK1"]),
        ("JAK1g3", ["JAK1"]),
        ("JAK1_+_6501.23-P1", ["JAK1"]),
        ("NKX2-1", ["NKX2-1"]),
        ("NKX2-1.2|Atg5_sg1", ["NKX2-1", "Atg5"]),
        ("JAK1_1+JAK1_2", ["JAK1"]),
        ("NT_3+Atg5", ["Atg5"]),
        ("non-targeting_07", []),
    ],
)
def test_guides_are_pooled_by_gene(save, label, genes):
    result = read_samples(save(f"x,condition\n1,{label}\n"), ["x"], levers=GENES, pool_guides=True)
    assert settings(result) == [dict.fromkeys(genes, 1)]


def test_all_unknown_conditions_are_listed_with_what_they_seem_to_be(save):
    path = save("x,condition\n1,JAK1_1\n2,DMSO\n3,mock\n")
    with pytest.raises(InputError, match="'JAK1_1'.*'DMSO', 'mock'.*pool_guides=True.*control="):
        read_samples(path, ["x"], levers=GENES)
    result = read_samples(path, ["x"], levers=GENES, control=["dmso", "mock"], pool_guides=True)
    assert [len(rows) for _, rows in result.groups()] == [1, 2]


def test_unassigned_rows_are_skipped_but_merged_cells_saved_as_text_are_not(save):
    result = read_samples(save("x,condition\n1,A\n2,A\n3,\n4,unassigned\n"), skip_unassigned=True)
    assert (result.samples["x"].tolist(), result.n_unassigned) == ([1, 2], 2)
    with pytest.raises(InputError, match="row 3.*merged"):
        read_samples(save("x,condition\n1,A\n2,\n3,\n4,B\n5,\n"), skip_unassigned=True)


def test_merged_cells_are_filled_down(tmp_path):
    book = openpyxl.Workbook()
    for row in [["condition", "dose", "x"], [], ["A", 2, 1], [None, None, 2], [None, 3, 3], ["control", 0, 4]]:
        book.active.append(row)
    for cells in ("A1:A2", "C1:C2", "A3:A5", "B3:B4"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "t.xlsx")
    assert read_samples(tmp_path / "t.xlsx", ["x"]).doses["A"].tolist() == [2, 2, 3, 0]


@pytest.mark.parametrize(
    "text",
    [
        "well,condition,x\nw1,A,1\nw2,A,3\nw3,A,5\nAverage,A,3\nStd. Dev.,A,2\n",
        "condition,x\nA,1\nA,3\nA,5\nA mean,3\nSEM,1.2\n",
        "replicate,condition,x\n1,A,1\n2,A,3\n3,A,5\nMean (n=3),,3\n",
    ],
)
def test_marked_summary_rows_are_skipped(save, text):
    with pytest.warns(CausalBotorchWarning, match="were skipped: 5"):
        assert read_samples(save(text), ["x"], levers=["A"]).samples["x"].tolist() == [1, 3, 5]


def test_a_category_or_a_gene_is_no_summary(save):
    text = "strain,condition,x\nSD,MAX,1\nLE,A,2\nLE,A,3\nSD,A,4\nLE,A,5\nLE,A,7\n"
    assert len(read_samples(save(text)).samples) == 6


@pytest.mark.parametrize("variables", [["a", "b"], None])
@pytest.mark.parametrize("comma", [False, True])
def test_a_long_table_is_pivoted(save, variables, comma):
    rows = ["Well,Sample Name,Target Name,condition,CT,Ct Mean", "A1,s1,a,control,20.5,21", "A2,s1,a,control,21.5,21"]
    rows += ["A3,S1,b,Control,25.25,25", "B1,s2,b,K,Undetermined,", "B2,s2,a,K,23.125,23"]
    text = "\n".join(rows).translate(str.maketrans(",.", ";,") if comma else {})
    result = read_samples(save(text), variables)
    np.testing.assert_array_equal(result.samples, [[21, 25.25], [23.125, np.nan]])
    assert settings(result) == [{}, {"K": 1}]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("gene,value\na,1\nb,2\na,3\nb,4", "which rows are of one sample"), ("gene,s1,s2\na,1,2\nb,3,4", "transpose")],
)
def test_a_layout_that_cannot_be_pivoted_is_explained(save, text, cause):
    with pytest.raises(InputError, match=f"column 'gene'.*{cause}"):
        read_samples(save(text), ["a", "b"])


def test_symbols_are_found_beside_ensembl_ids(save):
    path = save("JAK1 (ENSG00000162434),ENSG00000136997.2_MYC\n1,2\n")
    assert read_samples(path, ["MYC", "ENSG00000162434"]).samples.iloc[0].tolist() == [2, 1]


def test_several_files_are_joined_and_a_wild_value_is_placed_in_its_own(save):
    values = np.random.default_rng(0).normal(5, 0.2, 12).round(2)
    first = save("x,condition\n" + "".join(f"{value},control\n" for value in values), "a.csv")
    second = save("condition,x\nA,3\ncontrol,510\n", "b.csv")
    with pytest.warns(CausalBotorchWarning, match="b.csv, row 3, column 'x': 510"):
        result = pickle.loads(pickle.dumps(read_samples([first, second])))
    assert [(setting, len(rows)) for setting, rows in result.groups()] == [({}, 13), ({"A": 1}, 1)]
    with pytest.raises(InputError, match="given twice"):
        read_samples([first, first])


def test_inputs_are_levers(save):
    result = read_samples(save("heat,y,condition\n150,1,control\n0,2,A\n"), ["heat", "y"], inputs=["heat"])
    assert (list(result.samples), settings(result)) == (["y"], [{"heat": 150}, {"A": 1}])
    with pytest.raises(InputError, match="row 3, column 'heat': the input is missing"):
        read_samples(save("heat,y\n150,1\n,2\n"), inputs=["heat"])


@pytest.mark.parametrize("text", ["x,condition,conc (uM)\n1,A,1\n2,A,10", "x,conc (uM)\n1,1\n2,10"])
def test_an_unread_column_of_doses_gets_a_warning(save, text):
    with pytest.warns(CausalBotorchWarning, match="seems to hold doses"):
        read_samples(save(text), ["x"])
