"""Tables in which a lever holds its variable at its dose, so that 0 and an empty cell differ."""

import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb
from causal_botorch.benchmark.tasks.holds import HeldGraph
from causal_botorch.diagnostics.data_check import find_slips
from causal_botorch.io.measurements.sheet import write_sheet
from causal_botorch.io.settings.levers import LeversFile

LEVERS = {"hold B": {"B": cb.Clamp()}, "hold D": {"D": cb.Clamp()}, "drug": {"B": -1.0}}
RUN = [{}, {"hold B": 0}, {"hold B": 1, "drug": 2}]
TABLES = {
    "bare": "B,D,hold B,Hold D,drug\n1,2,,,0\n0,3,0,,0\n1,4,1,,2\n",
    "some bare": "B,D,hold B,drug\n1,2,,0\n0,3,0,0\n1,4,1,2\n",
    "prefixed": "B,D,dose_hold B,dose_hold D,dose_drug\n1,2,,,\n0,3,0,,\n1,4,1,,2\n",
    "conditions": "B,D,condition\n1,2,control\n0,3,hold B@0\n1,4,hold B@1 + drug@2\n",
    "plain dose": "B,D,condition,dose\n1,2,control,0\n0,3,hold B,0\n1,4,hold B@1 + drug,2\n",
    "both": "B,D,condition,hold B\n1,2,control,\n0,3,hold B,0\n1,4,drug@2,1\n",
    "semicolons": "B;D;hold B;hold D;drug\n1,5;2;;;0\n0;3;0,0;;0\n1;4;1;;2\n",
}


def settings_in(path):
    return [setting for setting, _ in cb.read_samples(path, ["B", "D"], levers=LEVERS).groups()]


@pytest.mark.parametrize("layout", TABLES)
def test_zero_is_a_dose_and_an_empty_cell_is_none(save, layout):
    path = save(TABLES[layout])
    assert settings_in(path) == RUN
    expected = [[np.nan, np.nan, 0], [0, np.nan, 0], [1, np.nan, 2]]
    np.testing.assert_array_equal(cb.read_samples(path, ["B", "D"], levers=LEVERS).doses, expected)


@pytest.mark.parametrize("layout", [*TABLES, "logs", "empty holds"])
def test_a_sheet_reads_back_as_what_was_suggested(save, tmp_path, layout):
    text = {**TABLES, "logs": "B,D\n1,2\n", "empty holds": "B,D,hold B,hold D\n1,2,,\n"}[layout]
    path = save(text)
    batch = [{"hold D": 0}, {"hold D": 1}, {"hold B": 0, "hold D": -0.5}, {}, {"drug": 1}, {"hold B": 0, "drug": 1}]
    before = settings_in(path)
    write_sheet(tmp_path / "next.csv", batch, cb.read_samples(path, ["B", "D"], levers=LEVERS))
    comma = ";" if layout == "semicolons" else ","
    rows = (tmp_path / "next.csv").read_text(encoding="utf-8-sig").splitlines()[1:]
    path.write_text(text + "".join(f"{10 + k}{comma}{20 + k}{row[1:]}\n" for k, row in enumerate(rows)))
    assert settings_in(path) == before + [setting for setting in batch if setting]


def test_a_run_that_leaves_all_alone_is_no_blank_row(save, tmp_path):
    logs = cb.read_samples(save("B,D,hold B,hold D\n1,2,,\n"), levers=LEVERS)
    write_sheet(tmp_path / "next.xlsx", [{"hold D": 0}, {}], logs)
    assert cb.read_samples(tmp_path / "next.xlsx", ["B", "D"], levers=LEVERS).n_planned == 2


def test_a_hold_may_be_named_after_its_variable(save):
    read = cb.read_samples(save("B,D,dose_B\n1,2,\n0,3,0\n"), levers={"B": {"B": cb.Clamp()}})
    assert [(setting, rows["B"].item()) for setting, rows in read.groups()] == [({}, 1), ({"B": 0}, 0)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("B,D,condition\n1,2,hold B\n", "row 2: 'hold B' holds a variable at its dose, but has none"),
        ("B,D,condition,hold B\n1,2,hold B,\n", "but has none"),
        ("B,D,condition,hold B\n1,2,control,0\n", "leave this cell empty"),
        ("B,D,condition,dose_hold B\n1,2,drug,0\n", "leave this cell empty"),
        ("B,D,condition,hold B\n1,2,hold B@1,0\n", "gives 1"),
        ("B,D,hold B\n1,2,off\n", "or nothing if it was left alone"),
    ],
)
def test_what_could_mean_two_things_is_refused(save, text, message):
    with pytest.raises(cb.InputError, match=message):
        settings_in(save(text))


@pytest.mark.parametrize("heading", ["hold_B", "holdB", "hold B dose"])
def test_a_misspelled_column_of_holds_is_named(save, heading):
    with pytest.warns(cb.CausalBotorchWarning, match="If it has the doses of 'hold B'"):
        settings_in(save(f"B,D,{heading},hold D\n1,2,0,\n"))


def test_a_held_value_does_not_stand_for_a_missing_one(save):
    logs = "".join(f"{1 + k / 10},{k % 3},\n" for k in range(8))
    assert settings_in(save(f"B,D,hold B\n{logs}-1,0.5,-1\n")) == [{}, {"hold B": -1}]
    with pytest.warns(cb.CausalBotorchWarning, match="stand for a missing value"):
        settings_in(save(f"B,D,hold B\n{logs}-1,0.5,1\n"))


def test_a_cost_is_no_bound_and_is_not_dropped_silently(save):
    path = save("lever,variable,shift,cost\na,B,1,3\na,D,1,\nb,D,1,\nc,D,2,0\n")
    file = LeversFile.read(path)
    assert file.costs == {"a": 3, "c": 0} and not file.doses
    with pytest.warns(cb.CausalBotorchWarning, match="cost={'a': 3.0, 'c': 0.0}"):
        cb.read_levers(path)
    with pytest.warns(cb.CausalBotorchWarning, match="meant to be 'cost'"):
        cb.read_levers(save("lever,variable,shift,Cost (EUR)\na,B,1,3\n"))


@pytest.mark.parametrize(
    ("rows", "message"),
    [("a,B,1,-1", "not be negative"), ("a,B,1,1\na,D,1,2", "two values"), ("a,B,1,1\nTotal,,,1", "sum of the costs")],
)
def test_a_bad_cost_is_refused(save, rows, message):
    with pytest.raises(cb.InputError, match=message):
        cb.read_levers(save(f"lever,variable,shift,cost\n{rows}\n"))


def left_out(rows, **options):
    slips = find_slips(rows, [{}], np.zeros(len(rows), dtype=int), lambda row, name: "", **options)
    return [row for slip in slips for row in slip.rows], " ".join(slip.text for slip in slips)


def test_a_long_tail_is_kept_and_a_typing_error_is_not():
    rng = np.random.default_rng(0)
    logs = HeldGraph(0, 0).sample({}, 100, rng)
    logs.loc[7, "C"] = 8 * logs["C"].max()
    rows, text = left_out(logs)
    assert not rows and "long tail" in text
    logs.loc[7, "C"] *= 100
    assert left_out(logs, expects_tails=True)[0] == [7]
    normal = pd.DataFrame({"x": [*rng.normal(size=99), 30]})
    assert left_out(normal)[0] == [99]
    assert left_out(normal, expects_tails=True)[0] == []
