"""Choices, contexts, failures and standard errors in the levers file and in a table of runs."""

import numpy as np
import pytest

import causal_botorch as cb
from causal_botorch.io import read_levers, read_samples, read_space
from causal_botorch.io.measurements.sheet import write_sheet
from causal_botorch.io.measurements.source import Source
from causal_botorch.io.settings.when import When


def test_a_levers_file_has_choices_and_contexts(save):
    path = save("lever;lower;upper;choices;context\nsolvent;;;THF | 1,4-dioxane;\nheat;0,5;2;;no\nrain;;;;yes\n")
    assert read_space(path) == cb.Box({"heat": 0.5}, {"heat": 2}, choices={"solvent": ["THF", "1,4-dioxane"]})
    assert list(read_levers(path)) == ["solvent", "heat"]


@pytest.mark.parametrize(
    ("row", "says"),
    [
        ('s,,"THF, MeCN",', "Write | between them"),
        ("s,,THF|thf,", "an option twice"),
        ("s,1,a|b,", "can have no bounds"),
        ("s,,a|b,perhaps", "Write yes if it is one"),
    ],
)
def test_a_bad_row_of_levers_is_named(save, row, says):
    with pytest.raises(cb.InputError, match="row 2") as error:
        read_space(save(f"lever,lower,choices,context\n{row}\n"))
    assert says in str(error.value)


def test_an_input_of_text_is_a_choice_and_comes_back_from_a_sheet(save, tmp_path):
    path = save("additive,heat,y\nnone,1,5\n=LiCl,2,6\nNone,3,7\n")
    data = read_samples(path, inputs=["additive", "heat"])
    assert data.doses.to_dict("list") == {"additive": ["none", "=LiCl", "none"], "heat": [1, 2, 3]}
    write_sheet(tmp_path / "next.csv", [{"additive": "=LiCl", "heat": 4}], data)
    assert (tmp_path / "next.csv").read_text().splitlines()[1] == "'=LiCl,4,"


def test_a_misspelled_option_gets_a_warning(save):
    with pytest.warns(cb.errors.CausalBotorchWarning, match="'MeCN.', which was read as an option of its own"):
        read_samples(save("solvent,y\nMeCN,5\nMeCN.,6\nmecn,7\nTHF,8\n"), inputs=["solvent"])


@pytest.mark.parametrize("form", ["{} °C", "({})", "{}-"])
def test_badly_written_numbers_do_not_pass_for_options(save, form):
    with pytest.raises(cb.InputError, match=r"row 2, column 'heat': .* is text, not a number"):
        read_samples(save(f"heat,y\n{form.format(90)},5\n{form.format(95)},6\n"), inputs=["heat"])


def test_an_option_has_its_commonest_spelling_and_a_series_is_no_slip(save):
    data = read_samples(save("s,y\nl19,1\nL1,2\nL19,3\nL19,4\n"), inputs=["s"])
    assert data.doses["s"].tolist() == ["L19", "L1", "L19", "L19"]


def test_an_option_that_is_a_number_is_found_however_it_is_written(save):
    source = Source((save("size;y\n0,50;1,5\n0;2\n"),), inputs=("size",), choices={"size": ("0", "0.5")})
    assert [setting for setting, _ in source.samples(["y"], None).groups()] == [{"size": "0.5"}, {"size": "0"}]


def test_a_variable_may_be_named_like_a_column_of_failures_or_errors(save):
    path = save("x,y,y_sem,failed\n1,5,0.5,0\n2,6,,1\n3,7,0.25,0\n")
    source = Source((path,), inputs=("x",), reads_failures=True, reads_errors=True)
    plain = source.samples(["y", "y_sem", "failed"], None)
    assert plain.samples.shape == (3, 3) and plain.failures == () and plain.errors is None
    marked = source.samples(["y"], None)
    assert marked.failures == ({"x": 2},) and marked.samples["y"].tolist() == [5, 7]
    np.testing.assert_array_equal(marked.errors, [[0.5], [0.25]])


TUNING = "lever,lower,upper,step,choices,when\nsolver,,,,sgd|adam,\nlayers,1,3,1,,\nmomentum,0,1,,,{}\n"


@pytest.mark.parametrize("cell", ["Solver=SGD; layers=2|3", "solver == sgd and layers = 2 | 3"])
def test_a_levers_file_has_conditions(save, cell):
    assert read_space(save(TUNING.format(cell))).when == {"momentum": {"solver": ("sgd",), "layers": (2, 3)}}


@pytest.mark.parametrize(
    ("cell", "says"),
    [
        ("solver!=sgd", "is no condition"),
        ("solvr=sgd", "Did you mean 'solver'"),
        ("solver=sdg", "its choices are"),
        ("layers=two", "that is a number"),
        ("momentum=1", "circle"),
    ],
)
def test_a_bad_condition_is_named(save, cell, says):
    with pytest.raises(cb.InputError, match=says):
        read_space(save(TUNING.format(cell)))


def test_an_input_has_a_value_exactly_where_it_applies(save):
    def settings(rows):
        when = When({"momentum": {"solver": ("sgd",)}})
        source = Source((save(f"solver,momentum,y\n{rows}"),), inputs=("solver", "momentum"), when=when)
        return [setting for setting, _ in source.samples(["y"], None).groups()]

    assert settings("sgd,0.5,1\nadam,,2\nadam,0,3\n") == [{"solver": "sgd", "momentum": 0.5}, {"solver": "adam"}]
    with pytest.warns(cb.errors.CausalBotorchWarning, match="row 2, column 'momentum'.* only when solver is sgd"):
        assert settings("adam,0.9,1\n") == [{"solver": "adam"}]
    with pytest.raises(cb.InputError, match="the input is missing"):
        settings("sgd,,1\n")
