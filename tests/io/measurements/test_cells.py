"""Cells as labs fill them."""

import numpy as np
import openpyxl
import pytest

import causal_botorch as cb
from causal_botorch.errors import CausalBotorchWarning
from causal_botorch.io import read_levers, read_samples, read_space, read_target
from causal_botorch.io.measurements.source import Source


@pytest.mark.parametrize("word", ["PENDING", "not run", "Not yet run", "to-do", "TBD", "in progress", "(planned)"])
def test_a_word_marks_a_planned_run(save, word):
    data = read_samples(save(f"x,y,z\n1,{word},#VALUE!\n2,{word},\n3,{word},{word}\n4,5,6\n"), inputs=["x"])
    assert data.samples.to_dict("list") == {"y": [5], "z": [6]} and data.n_planned == 3


def test_results_are_found_after_thousands_of_pending_rows(save):
    data = read_samples(save("x,y\n" + "1,PENDING\n" * 2500 + "2,7\n"), inputs=["x"])
    assert data.samples["y"].tolist() == [7]


def test_a_run_waits_for_its_objective_and_for_nothing_else(save):
    source = Source((save("x,y,z\n1,pending,2\n2,5,not run\n"),), inputs=("x",), awaited=("y",))
    with pytest.warns(CausalBotorchWarning, match="row 2: this run waits for a result, so its 'z' is not used"):
        data = source.samples(["y", "z"], None)
    np.testing.assert_array_equal(data.samples, [[5, np.nan]])


def test_a_formula_alone_is_no_result_and_a_result_may_say_failed(save):
    source = Source((save("x,y,z\n1,,-3\n2,5,7\n3,Failed,\n"),), inputs=("x",), optional=("z",), reads_failures=True)
    data = source.samples(["y", "z"], None)
    assert (len(data.samples), data.n_planned, data.failures) == (1, 1, ({"x": 3},))


def test_a_failed_side_assay_leaves_its_run(save):
    source = Source((save("x,y,z\n1,5,failed\n2,,failed\n"),), inputs=("x",), awaited=("y",), reads_failures=True)
    data = source.samples(["y", "z"], None)
    assert data.samples["y"].tolist() == [5] and data.failures == ({"x": 2},)


@pytest.mark.parametrize("error", ["#DIV/0!", "#NAME?", "#N/A", "#WERT!", "Err:502", "#####"])
def test_an_error_value_is_missing(save, error):
    with pytest.warns(CausalBotorchWarning, match="row 2, column 'B': .* is a spreadsheet's error"):
        np.testing.assert_array_equal(read_samples(save(f"A,B\n1,{error}\n2,3\n")).samples, [[1, np.nan], [2, 3]])


@pytest.mark.filterwarnings("ignore:.*spreadsheet's error")
def test_an_error_value_is_no_option(save):
    with pytest.raises(cb.InputError, match="row 3, column 's': the input is missing"):
        read_samples(save("s,y\nTHF,1\n#REF!,2\nMeCN,3\n"), inputs=["s"])


def test_a_bound_is_taken_with_a_warning(save):
    with pytest.warns(CausalBotorchWarning, match="row 2, column 'y': '>90' is only a bound.* 3 such cells"):
        data = read_samples(save("x;y\n1;>90\n2;< 0,1\n3;≥-2\n4;5,5\n"))
    assert data.samples["y"].tolist() == [90, 0.1, -2, 5.5]


@pytest.mark.parametrize("row", [">3,1", "3,trace", "3,<LOD", "3,inf"])
def test_no_message_advises_to_blank_a_cell(save, row):
    with pytest.raises(cb.InputError, match="row 4") as error:
        read_samples(save(f"x,y\n1,2\n2,3\n{row}\n"), inputs=["x"])
    assert "empty" not in str(error.value)


@pytest.mark.filterwarnings("ignore:.*percent sign")
def test_a_percent_is_its_number_in_every_file(save):
    with pytest.warns(CausalBotorchWarning, match="63% was read as 63"):
        assert read_samples(save("x;y\n1;63%\n2;7,5 %\n3;40\n")).samples["y"].tolist() == [63, 7.5, 40]
    assert read_space(save("lever,lower,upper\nx,5%,20%\n")) == cb.Box({"x": 5}, {"x": 20})
    assert read_target(save("variable,value\ny,>= 90%\nz,5%\n"), ["y", "z"]).tolist() == [cb.AtLeast(90), 5]
    with pytest.warns(CausalBotorchWarning, match="row 3, column 'y', 0.55 was read as 0.55%. Is it 55%"):
        read_samples(save("x,y\n1,63%\n2,0.55\n"))


def test_a_percent_that_could_be_a_share_is_refused(save):
    for text in ("variable,change\ny,20%\n", "variable,value\ny,7 ± 5%\n"):
        with pytest.raises(cb.InputError, match="%"):
            read_target(save(text), ["y"])
    with pytest.raises(cb.InputError, match="a shift with %"):
        read_levers(save("lever,variable,shift\na,y,-50%\n"))


def test_a_workbook_has_the_percents_that_it_shows(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [0.57, 57]):
        book.active.append(row)
    book.active["A2"].number_format, book.active["B2"].number_format = "0%", '0" %"'
    book.save(tmp_path / "runs.xlsx")
    with pytest.warns(CausalBotorchWarning, match="57% was read as 57"):
        assert read_samples(tmp_path / "runs.xlsx").samples.to_numpy().tolist() == [[57, 57]]


def test_numbered_compounds_are_options(save):
    assert read_samples(save("L,y\n1a,5\n1b,6\n2a,7\n"), inputs=["L"]).doses["L"].tolist() == ["1a", "1b", "2a"]


def test_every_row_of_every_file_has_a_place(save):
    paths = save("run,x,y,failed\nA,1,,x\nB,2,,\nC,3,5,\n", "a.csv"), save("x,y,failed\n4,6,\n5,,x\n", "b.csv")
    places = Source(paths, inputs=("x",), reads_failures=True).samples(["y"], None).places
    assert (places.samples.tolist(), places.failures, places.labels) == ([3, 4], [1, 5], ["A", "B", "C", "", ""])
