import pytest

from causal_botorch.errors import CausalBotorchWarning, InputError
from causal_botorch.io import read_samples
from causal_botorch.io.measurements.blocks import next_name
from causal_botorch.io.measurements.sheet import write_sheet
from causal_botorch.io.measurements.source import Source

TABLE = "x,condition,day\n1,control,1\n2,A,Mon\n3,control,mon\n4,A,1.0\n5,control,1\n"


def by_block(data):
    return [(setting, rows["x"].tolist(), block) for setting, rows, block in data.groups_by_block()]


def test_blocks_split_the_groups_and_leave_them_as_they_were(save):
    plain, data = read_samples(save(TABLE), ["x"]), read_samples(save(TABLE), ["x"], block="Day")
    assert by_block(data) == [({}, [1, 5], "1"), ({}, [3], "Mon"), ({"A": 1}, [2], "Mon"), ({"A": 1}, [4], "1")]
    assert by_block(plain) == [({}, [1, 3, 5], None), ({"A": 1}, [2, 4], None)]
    assert [rows["x"].tolist() for _, rows in data.groups()] == [[1, 3, 5], [2, 4]]
    assert (plain.blocks, plain.ignored, data.ignored) == (None, ("day",), ())


@pytest.mark.parametrize(("name", "says"), [("dayy", "Is it the column 'day'"), ("x", "cannot hold blocks")])
def test_a_wrong_column_is_refused(save, name, says):
    with pytest.raises(InputError, match=says):
        read_samples(save(TABLE), ["x"], block=name)


def test_empty_cells_and_a_file_without_the_column_are_blocks(save, tmp_path):
    paths = [save(TABLE.replace("Mon", "")), save("x,condition\n6,A\n", "more.csv")]
    with pytest.warns(CausalBotorchWarning, match="row 3, column 'day': the block is missing"):
        data = read_samples(paths, ["x"], block="day")
    assert data.blocks.tolist() == ["1", "(blank)", "mon", "1", "1", str(paths[1])]
    write_sheet(tmp_path / "next.csv", [{}], data, block="=2")
    assert (tmp_path / "next.csv").read_text("utf-8") == "x,condition,day\n,control,'=2\n"


@pytest.mark.parametrize(
    ("header", "rows", "variables", "found"),
    [
        ("x,batch,Plate ID", ["1,1,1", "2,1,2", "3,1,2"], None, "Plate ID"),
        ("x,batch", ["1,1", "2,2", "3,3"], ["x"], None),
        ("x,batch", ["1,1", "2,1", "3,2"], ["x", "batch"], None),
        ("x,plate", ["1,", "2,"], None, None),
    ],
)
def test_which_column_the_command_finds(save, header, rows, variables, found):
    data = Source((save("\n".join([header, *rows])),), finds_block=True).samples(variables, None)
    assert data.block_heading == found and found not in data.samples


def test_a_new_blocks_name_continues_the_others():
    cases = {"A B": "C", "P09": "P10", "3 2": "4", "b a": "c", "Z": "new 1", "2024-01-05": "new 1", "": "1"}
    assert {names: next_name(names.split()) for names in cases} == cases
