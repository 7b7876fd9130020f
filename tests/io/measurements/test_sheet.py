import csv
import random

import openpyxl
import pytest

from causal_botorch.errors import InputError
from causal_botorch.io import read_samples
from causal_botorch.io.measurements.sheet import write_sheet

from ..fuzz import AWKWARD

TABLES = {
    "condition": "note,x,condition,=y\nhi,1.5,control,2\n",
    "plain dose": "x,=y,dose,condition\n1.5,2,0,control\n",
    "own doses": "x,=y,dose_A,dose_B,condition\n1.5,2,0,0,control\n",
    "doses alone": "x,=y,dose_A,dose_B\n1.5,2,0,0\n",
    "neither": "x,=y\n1.5,2\n",
    "trailing delimiter": "x,=y,\n1.5,2,\n",
    "row names": "x\t=y\nfirst\t1.5\t2\n",
    "decimal commas": "Plate 1\r\nx;=y;dose_A;condition\r\n1,5;2;0;control\r\n",
}


def filled(sheet, delimiter, with_header):
    header, *rows = csv.reader(sheet.read_text("utf-8").splitlines(), delimiter=delimiter)
    for row in rows:
        assert row[header.index("x")] == row[header.index("'=y")] == ""
        row[header.index("x")] = row[header.index("'=y")] = "7"
    return [header] * with_header + rows


@pytest.mark.slow
@pytest.mark.parametrize("text", TABLES.values(), ids=TABLES)
def test_the_loop_goes_round(save, tmp_path, text):
    rng, sheet = random.Random(0), tmp_path / "next.csv"
    delimiter = next(mark for mark in ";\t," if mark in text)
    for _ in range(12):
        path, levers = save(text), list(dict.fromkeys(["A", "B", *rng.sample(AWKWARD, 4)]))
        expected = [{}]
        for _ in range(3):
            doses = [1.0, 1.0, 1.234, 1e22, rng.gauss(0, 1)]
            batch = [{k: rng.choice(doses) for k in rng.sample(levers, rng.randint(0, 3))} for _ in range(2)]
            write_sheet(sheet, batch, read_samples(path, ["x", "=y"], levers=levers), n_samples=2)
            with path.open("a", newline="", encoding="utf-8") as file:
                csv.writer(file, delimiter=delimiter).writerows(filled(sheet, delimiter, rng.random() < 0.5))
            expected += [setting for setting in batch for _ in range(2)]
        result = read_samples(path, ["x", "=y"], levers=levers)
        assert [{k: v for k, v in row.items() if v} for row in result.doses.to_dict("records")] == expected
        assert result.samples["x"].tolist() == [1.5] + [7] * 12


def test_the_sheet_looks_like_the_table(save, tmp_path):
    path, sheet = save(TABLES["decimal commas"]), tmp_path / "next.csv"
    write_sheet(sheet, [{"A": 0.25, "B": 0}, {"=B": 1}, {"A": 1, "C": -0.5}], read_samples(path))
    assert sheet.read_bytes() == b"x;'=y;dose_A;condition\r\n;;0,25;A\r\n;;0;'=B\r\n;;1;A + C@-0,5\r\n"
    result = read_samples(save(path.read_bytes() + sheet.read_bytes()))
    assert (len(result.samples), result.n_planned) == (1, 3)


def test_a_workbook_has_no_formula_and_every_digit(save, tmp_path):
    sheet = tmp_path / "next.xlsx"
    write_sheet(sheet, [{"=SUM(A1)": 0.1 + 0.2}], read_samples(save(TABLES["plain dose"])))
    cells = [cell for row in openpyxl.load_workbook(sheet).active for cell in row]
    assert [cell.value for cell in cells] == [
        "x",
        "=y",
        "dose",
        "condition",
        None,
        None,
        0.1 + 0.2,
        "=SUM(A1)",
    ]
    assert all(cell.data_type != "f" for cell in cells)
    assert read_samples(sheet, ["x", "=y"]).n_planned == 1


def test_a_dose_that_is_no_number_writes_nothing(save, tmp_path):
    with pytest.raises(InputError):
        write_sheet(tmp_path / "next.csv", [{"A": float("nan")}], read_samples(save(TABLES["neither"])))
    assert not (tmp_path / "next.csv").exists()
