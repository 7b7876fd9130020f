import csv
import io
import random
import sys

import numpy as np
import openpyxl
import pytest

from causal_botorch.definition import numerals
from causal_botorch.errors import CausalBotorchWarning, InputError
from causal_botorch.io import read_samples
from causal_botorch.io.tables import table

from ..fuzz import damaged

CLEAN = "NA,007,condition\n1.5,2000.25,control\n-0.125,,CD8+\n3,4,CD8+\n"
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "code page": ("Mesures d'été\n" + CLEAN).encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("2000", "2.000"),
    "title": "Plate 1, day 2\nExported,2024\n\n" + CLEAN.replace("\n3", "\n,,\n \n3"),
    "separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " , "),
    "no units": CLEAN.replace("condition\n", "condition\n-,-,\n"),
    "missing": CLEAN.replace(",,", ",n/a,").replace("-", "−"),
    "write.csv": '"","condition","NA","007"\n"1","control",1.5,2000.25\n"2","CD8+",-0.125,NA\n"3","CD8+",3,4',
    "write.table": '"NA" "007" "condition"\n"a" 1.5 2000.25 "control"\n"b" -0.125 NA "CD8+"\n"c" 3 4 "CD8+"',
    "repeated header": CLEAN.replace("\n3", "\n\ufeffNA,007,Condition\n3"),
    "fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("variables", [["NA", "007"], None])
@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_files_as_people_save_them(save, content, variables):
    result = read_samples(save(content), variables)
    assert list(result.samples) == ["NA", "007"] and result.n_planned == 0
    np.testing.assert_array_equal(result.samples, [[1.5, 2000.25], [-0.125, np.nan], [3, 4]])
    assert list(result.conditions) == ["control", "CD8+", "CD8+"]


@pytest.mark.parametrize(("name", "page"), [("TNFα", "cp1253"), ("белок", "cp1251"), ("蛋白", "gbk")])
def test_expected_names_settle_the_code_page(save, name, page):
    path = save(f"{name},B\n1,2\n", encoding=page)
    assert read_samples(path, [name]).samples[name].item() == 1
    assert list(read_samples(path, encoding=page).samples) == [name, "B"]


def test_a_guessed_code_page_is_reported(save):
    with pytest.warns(CausalBotorchWarning, match="read as cp1251"):
        assert "белок крови" in read_samples(save("белок крови,B\n1,2\n", encoding="cp1251")).samples


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Title\n\nA,B\n1,2\n\n1,oops\n", "row 6, column 'B': 'oops' is text"),
        ("A,B\n1,1_0\n", "'1_0' is text"),
        ("A,B\n1,10²\n", "is text"),
        ("A,B\n1,1e999\n", "infinite"),
        ('A,B\n1,"1,234"\n', "'1,234' is ambiguous"),
        ("A;B\n1,5;1.234\n", "'1.234' is ambiguous"),
        ("A,B\n1,2\n1,5,2\n", "row 3, column 3: '2' lies beyond"),
        ("A,B\n7,5,2\n8,5,2\n", "lies beyond"),
        ("A,B,A\n1,2,3\n", "columns 1 and 3 are duplicates"),
        ("A,2-Sep\n1,2\n", "no column for the variable 'B'. The column '2-Sep' looks like"),
        ('A,B\n1,"2\n3,4\n', "row 2: a quotation mark is never closed"),
        ("A,B\n1," + "2" * 200_000, "row 2: a cell is longer than the limit"),
        ("A,B" + "," * 100_000, "limit of 100,000 columns"),
        ("A,B,ééé\n1,2,".encode() + b"\xe9", "line 2: a letter is in another encoding"),
        (" \n", "empty"),
        (bytes(range(256)), "not"),
        (b"PK\x03\x04 and no more", "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
    ],
    ids=lambda value: repr(value[:25]),
)
@pytest.mark.filterwarnings("ignore::causal_botorch.errors.CausalBotorchWarning")
def test_messages_name_the_place_and_cause(save, content, cause):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        read_samples(save(content), ["A", "B"])


@pytest.mark.parametrize(("decimal", "values"), [(",", [1.234, 1234]), (".", [1234, 1.234])])
def test_the_decimal_mark_can_be_given(save, decimal, values):
    assert read_samples(save("A;B\n1,234;1.234\n"), decimal=decimal).samples.iloc[0].tolist() == values


def test_too_many_cells(save, monkeypatch):
    monkeypatch.setattr(table, "MAX_CELLS", 8)
    with pytest.raises(InputError, match="limit of 8 cells"):
        read_samples(save(CLEAN))


@pytest.mark.slow
def test_random_tables_keep_every_digit(save, monkeypatch):
    monkeypatch.setattr(table, "_BLOCK_CELLS", 7)
    rng = random.Random(0)
    for _ in range(150):
        delimiter, decimal = rng.choice([",.", ";,", ";.", "\t.", "\t,", "|."])
        header = rng.sample(["a b", "c,d", "e;f", 'g"h', "TNFα", "NA"], rng.randint(2, 5))
        rows = [[round(rng.gauss(0, 30), rng.choice([0, 3, 20])) for _ in header] for _ in range(rng.randint(1, 6))]
        text = io.StringIO()
        writer = csv.writer(text, delimiter=delimiter, quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]))
        writer.writerows([header, *([numerals.spell(v, decimal) for v in row] for row in rows)])
        assert read_samples(save(text.getvalue()), header).samples.to_numpy().tolist() == rows


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::causal_botorch.errors.CausalBotorchWarning")
def test_damage_gives_samples_or_a_message(save):
    rng = random.Random(0)
    text = "A,B,dose,dose_y,condition\n1.5,2,0,0,control\n3,,2,1,x+y\n,,1,0,x@2\n4,5,,2,\n"
    for _ in range(400):
        path = save(damaged(rng, text))
        try:
            result = read_samples(path, rng.choice([None, ["A"]]), levers=rng.choice([None, ["x", "y"]]))
            assert sum(len(samples) for _, samples in result.groups()) == len(result.samples)
        except InputError as error:
            assert str(path) in str(error)


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the plates"])
    for title, last in [("good", 1.234), ("formula", "=1+1")]:
        page = book.create_sheet(title)
        for row in [["Title"], [], [539, title], [1, 2], ["0,5", last]]:
            page.append(row)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def test_workbooks(workbook):
    samples = read_samples(workbook, [539, "good"]).samples
    assert samples.to_dict("index") == {4: {539: 1, "good": 2}, 5: {539: 0.5, "good": 1.234}}
    with pytest.raises(InputError, match="row 5, column 'formula': '=1\\+1' is text"):
        read_samples(workbook, [539, "formula"], sheet="Formula")
    with pytest.raises(InputError, match="'good', 'formula' could each be"):
        read_samples(workbook, [539])


@pytest.mark.parametrize(
    ("module", "extra", "start"), [("openpyxl", "excel", b"PK\x03\x04"), ("h5py", "anndata", b"\x89HDF")]
)
def test_a_missing_extra_says_how_to_install_it(save, monkeypatch, module, extra, start):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        read_samples(save(start))
