import io
import os
import sys
from pathlib import Path

import pandas as pd
import pytest

import causal_botorch as cb

from .running import lab_fixture  # noqa: F401

OUTPUTS = ["--out", "next.csv", "--report", "report.html"]


def assert_refused(lab, says, *arguments, without=()):
    before = lab.files()
    result = lab.suggest(*arguments, without=without)
    assert (result.status, result.out) == (2, "")
    assert says in result.err
    assert lab.files() == before


@pytest.mark.parametrize(
    ("arguments", "without", "says"),
    [
        ([], ["--target"], "either --target FILE or --target-condition"),
        (["--target-condition", "control"], [], "either --target FILE or --target-condition"),
        (["--target-condition", "ko_JAK"], ["--target"], "Did you mean 'ko_JAK1'?"),
        (["--target-condition", "ko_MYC"], ["--target"], "no row has the --target-condition 'ko_MYC'"),
        (["--knockouts"], [], "either --levers or --knockouts"),
        (["--data", "absent.csv"], [], "absent.csv: there is no such file"),
        (["--acquisition", "civow"], [], "Did you mean 'civ-ow'?"),
        (["--radius", "nan"], [], "radius must be finite"),
        (["--combination", "ko_MYC+nope"], [], "--combination: the condition 'ko_MYC+nope' is unknown"),
        (["--combination", "ko_MYC+ko_IRF1", "--max-active", 1], [], "--max-active is 1"),
        (["--combination", "ko_MYC+ko_IRF1", "--radius", 1], [], "--combination adds to a pool"),
        (["--require", "MYC,B2M"], [], "for use without --graph"),
        (["--require", "MYC"], ["--graph"], "--require MYC: an edge is two variables"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_no_file(lab, arguments, without, says):
    assert_refused(lab, says, "--json", *OUTPUTS, *arguments, without=without)


@pytest.mark.parametrize(
    ("change", "arguments", "says"),
    [
        (lambda t: t.assign(MYC=["high", *t["MYC"][1:]]), [], "samples.csv, row 2, column 'MYC'"),
        (lambda t: t.assign(B2M=1.0), ["--scale-by-control"], "those of 'B2M' do not"),
        (lambda t: t[24:], ["--scale-by-control"], "needs control rows"),
        (lambda t: t.assign(dose=[0] * 24 + [1, 2] * 12), ["--target-condition", "ko_JAK1"], "'ko_JAK1@1.0'"),
    ],
)
def test_a_mistake_in_the_data_is_named(lab, change, arguments, says):
    lab.edit(change)
    assert_refused(lab, says, *OUTPUTS, *arguments, without=["--target"] * ("--target-condition" in arguments))


def test_no_output_lands_on_an_input_or_on_another_output(lab):
    Path("link.csv").symlink_to("samples.csv")
    Path("link.html").symlink_to("next.csv")
    os.link("levers.csv", "hard.csv")
    assert_refused(lab, "same file as --data", "--out", "./samples.csv")
    assert_refused(lab, "same file as --data", "--out", "link.csv")
    assert_refused(lab, "same file as --levers", "--out", "hard.csv")
    assert_refused(lab, "same file as --graph", "--graph", ".", "--out", "edges.csv")
    assert_refused(lab, "same file as --out", "--out", "next.csv", "--report", "link.html")
    assert_refused(lab, "must end in .html", "--report", "report.pdf")
    assert_refused(lab, "must end in .csv", "--out", "next.h5ad")
    assert_refused(lab, "does not exist", "--out", "next.csv", "--report", "absent/report.html")


def test_a_full_disk_at_the_second_output_leaves_the_first_as_it_was(lab, monkeypatch):
    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    Path("next.csv").write_text("old")
    monkeypatch.setattr("causal_botorch.report.page.render", lambda *_, **__: "")
    monkeypatch.setattr(Path, "write_text", fail)
    assert_refused(lab, "Cannot write report.html: No space left", *OUTPUTS)


def test_a_filled_sheet_is_replaced_only_once_it_has_been_appended(lab):
    sheet = pd.read_csv("samples.csv")[-2:].assign(B2M=9.0)
    sheet.to_csv("next.csv", index=False)
    assert_refused(lab, "holds measurements that are not in samples.csv", "--out", "next.csv")
    sheet.to_csv("samples.csv", mode="a", header=False, index=False)
    assert lab.suggest("--out", "next.csv").status == 0
    assert pd.read_csv("next.csv")["B2M"].isna().all()


def test_gaps_in_many_conditions_give_one_warning(lab):
    lab.edit(lambda table: table.assign(MYC=table["MYC"].mask(table.index % 8 == 0)))
    result = lab.suggest("--json")
    assert result.err.count("missing") == 1 and "6 values missing (MYC: 6)" in result.err
    assert result.err.splitlines() == ["Warnings", *(f"  - {text}" for text in result.json["warnings"])]
    assert any("ko_CMTM6" in text for text in result.json["warnings"])


def test_a_table_with_no_rows_gives_a_first_sheet(lab):
    lab.edit(lambda table: table[:0])
    result = lab.suggest("--json", "--out", "next.csv").json
    sheet = pd.read_csv("next.csv")
    assert (result["n_samples"], sheet["plate"].tolist(), sheet["condition"][1]) == (0, [1, 1], "control")


def test_names_stay_text_in_a_terminal_that_cannot_encode_them(lab, monkeypatch):
    names = {"ko_MYC": "=SUM(A1)", "ko_IRF1": "[red]x[/red]", "ko_STAT1": "TNFα:smile:", "ko_PTPN2": "a\x1b[2J"}
    lab.edit(lambda table: table[table["lever"].isin(names)].replace(names), "levers.csv")
    lab.edit(lambda table: table[:24])
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    assert lab.suggest("--out", "next.csv", "--acquisition", "random", "--batch", 30).status == 0
    shown = terminal.buffer.getvalue().decode()
    assert all(name in shown for name in ("=SUM(A1)", "[red]x[/red]", "TNF\\u03b1:smile:", "a\\x1b[2J"))
    assert "'=SUM(A1)" in set(pd.read_csv("next.csv")["condition"])


@pytest.mark.slow
def test_the_decimal_mark_of_the_data_does_not_spoil_the_other_files(lab):
    expected = lab.suggest("--json").json
    pd.read_csv("samples.csv").to_csv("samples.csv", sep=";", decimal=",", float_format="%.3f", index=False)
    Path("target.csv").write_text("variable,value\nB2M,4.70\nCD274,2.100\n")
    assert lab.suggest("--json", "--decimal", ",").json == expected
    assert cb.read_target("target.csv", ["B2M", "CD274"]).to_dict() == expected["target"]
