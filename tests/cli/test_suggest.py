import runpy
from pathlib import Path

import pandas as pd
import pytest

import causal_botorch as cb

from .. import labs
from .running import SCREEN, assert_matches, lab_fixture  # noqa: F401


def inputs():
    graph = cb.read_graph("edges.csv")
    levers = cb.read_levers("levers.csv")
    data = cb.read_samples("samples.csv", graph, levers=levers, block="plate")
    return graph, cb.read_target("target.csv", graph), levers, list(data.groups_by_block())


def controls(groups):
    return pd.concat(rows for setting, rows, _ in groups if not setting).sort_index()


def strip_prefix(table):
    return table.assign(condition=table["condition"].str.removeprefix("ko_"))


def test_the_defaults_are_those_of_the_python_api(lab):
    graph, target, levers, groups = inputs()
    result = lab.suggest("--json").json
    assert_matches(result, cb.Problem(graph, target, levers, cb.Pool(), 8), groups)
    assert (result["n_samples"], result["ignored_columns"], result["blocks"]) == (48, [], ["A", "B"])
    assert result["recommendation"]["actions"][0]["setting"] == result["recommendation"]["setting"]


def test_options_reach_the_problem_and_the_campaign(lab):
    graph, target, levers, groups = inputs()
    pool = cb.Pool([*({name: 1} for name in levers), {"ko_MYC": 1, "ko_PTPN2": 0.5}])
    problem = cb.Problem(graph, target, levers, pool, 8, controls(groups).std(), learn_effects=False)
    options = ["--batch", 3, "--samples-per-experiment", 8, "--scale-by-control", "--no-learn-effects"]
    options += ["--acquisition", "civ", "--prior", "paper", "--combination", "ko_myc + ko_PTPN2@0.5"]
    result = lab.suggest("--json", *options).json
    assert_matches(result, problem, groups, 3, acquisition="civ", prior="paper")
    assert len(result["recommendation"]["actions"]) == 9


@pytest.mark.slow
@pytest.mark.parametrize(("options", "ball"), [([], cb.Ball()), (["--radius", 2, "--max-active", 2], cb.Ball(2, 2))])
def test_with_no_levers_the_space_is_a_ball(lab, options, ball):
    lab.edit(lambda table: table[:24].drop(columns="condition"))
    graph, target, _, groups = inputs()
    result = lab.suggest("--json", *options, without=["--levers"]).json
    assert_matches(result, cb.Problem(graph, target, space=ball), groups)


def test_knockouts_lower_each_variable_by_its_control_mean(lab):
    graph, target, _, groups = inputs()
    levers = {name: {name: -mean} for name, mean in controls(groups).mean().items()}
    groups = [({name[3:]: 1 for name in setting}, rows, block) for setting, rows, block in groups]
    lab.edit(lambda table: strip_prefix(table).replace("control", "NT").rename(columns={"condition": "guide"}))
    options = ["--knockouts", "--condition", "guide", "--control", "NT"]
    assert_matches(
        lab.suggest("--json", *options, without=["--levers"]).json,
        cb.Problem(graph, target, levers, cb.Pool(), 8),
        groups,
    )


def test_max_active_adds_the_combinations_that_can_be_applied(lab):
    Path("levers.csv").write_text("lever,variable,clamp\noff,MYC,0\non,MYC,4\nko,JAK1,0\n")
    lab.edit(lambda table: table[:24])
    actions = lab.suggest("--json", "--max-active", 2).json["recommendation"]["actions"]
    assert {action["action"] for action in actions} == {"off", "on", "ko", "off+ko", "on+ko"}


@pytest.mark.slow
def test_with_no_graph_it_is_learned_and_drawn(lab):
    _, target, levers, groups = inputs()
    names = ["JAK1", "SOCS1", "CMTM6", "B2M", "CD274"]
    lab.edit(lambda table: table[table["variable"].isin(names)], "levers.csv")
    levers = {name: effects for name, effects in levers.items() if name[3:] in names}
    options = ["--variables", ",".join(names), "--require", "jak1,B2M", "--forbid", "B2M,CD274", "--max-parents", 2]
    result = lab.suggest(
        "--json", "--report", "r.html", "--tier", "SOCS1", "--tier", "B2M", *options, without=["--graph"]
    )
    unknown = cb.UnknownGraph(names, [("JAK1", "B2M")], [("B2M", "CD274")], [["SOCS1"], ["B2M"]], max_parents=2)
    assert_matches(result.json, cb.Problem(unknown, target, levers, cb.Pool(), 8), groups)
    assert "Edges by their probability" in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "used", "says"), [("ko_SOCS1", 48, "also count"), ("healthy", 40, "do not count")])
def test_a_target_conditions_rows_are_data_only_if_it_is_a_lever(lab, name, used, says):
    lab.edit(lambda table: table.replace("ko_SOCS1", name).drop(columns="plate"))
    result = lab.suggest("--json", "--target-condition", name, without=["--target"]).json
    table = pd.read_csv("samples.csv")
    assert result["target"] == pytest.approx(table[table["condition"] == name].mean(numeric_only=True).to_dict())
    assert (result["n_samples"], result["target_samples"]) == (used, 8)
    assert f"They {says} as data" in lab.suggest("--target-condition", name, without=["--target"]).out


def test_unknown_conditions_can_be_skipped(lab):
    lab.edit(lambda table: table.replace({"ko_SOCS1": "ko_TP53", "ko_CMTM6": "ko_MYC+ko_TP53"}))
    assert "--skip-unknown" in lab.suggest().err
    out = lab.suggest("--skip-unknown").out
    assert "32 samples" in out and "Skipped: 16 rows" in out and "ko_MYC+ko_TP53" in out


@pytest.mark.slow
def test_a_measured_variable_that_the_edge_list_omits_is_added(lab):
    lab.edit(lambda table: table[table["source"] != "CMTM6"], "edges.csv")
    assert "it is measured: CMTM6." in lab.suggest().out
    lab.edit(strip_prefix)
    assert "CMTM6" in lab.suggest("--json", "--knockouts", without=["--levers"]).json["variables"]


@pytest.mark.slow
def test_the_loop_goes_round(lab):
    before = lab.files()
    options = ["--json", "--batch", 3, "--samples-per-experiment", 8, "--out", "next.csv"]
    first = lab.suggest(*options).json
    assert lab.files().items() > before.items()
    conditions = pd.read_csv("next.csv")["condition"].tolist()
    assert conditions == [
        name for setting in [*first["suggestions"], ["control"]] for name in setting for _ in range(8)
    ]
    runpy.run_path("simulate.py")["run_sheet"]("next.csv")
    second = lab.suggest(*options).json
    graph, target, levers, groups = inputs()
    assert (second["n_samples"], second["blocks"], second["next_block"]["name"]) == (80, ["A", "B", "C"], "D")
    assert_matches(second, cb.Problem(graph, target, levers, cb.Pool(), 8), groups, 3)


def test_doses_in_a_ball_come_back_from_the_sheet(lab):
    lab.edit(lambda table: table[:24])
    [setting] = lab.suggest("--json", "--out", "next.csv", without=["--levers"]).json["suggestions"]
    pd.read_csv("next.csv").assign(B2M=4.0).to_csv("samples.csv", mode="a", header=False, index=False)
    graph = cb.read_graph("edges.csv")
    assert list(cb.read_samples("samples.csv", graph, levers=graph).groups())[-1][0] == pytest.approx(
        {name: dose for name, dose in setting.items() if abs(dose) > 1e-6}, abs=1e-6
    )


def test_the_examples_files_are_what_its_script_writes(lab):
    Path("samples.csv").unlink()
    runpy.run_path("simulate.py")["write_files"]()
    for path in SCREEN.glob("*.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(path.name), pd.read_csv(path))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "condition", "rows"),
    [("sachs", "pma", 7466), ("light_tunnel", "red_mid", 26000), ("melanoma24", "B2M", 7652)],
)
def test_recorded_data_run_as_they_are(lab, data_dir, name, condition, rows):
    graph, levers = cb.read_graph(data_dir / name / "edges.csv"), cb.read_levers(data_dir / name / "levers.csv")
    graph.add_nodes_from(variable for effects in levers.values() for variable in effects)
    groups = list(cb.read_samples(data_dir / name / "samples.csv", graph, levers=levers).groups())
    target = next(samples for setting, samples in groups if condition in setting)
    files = {"--graph": "edges.csv", "--data": "samples.csv", "--levers": "levers.csv"}
    options = [part for option, file in files.items() for part in (option, data_dir / name / file)]
    result = lab.suggest("--json", "--target-condition", condition, *options, without=["--target"]).json
    assert (result["n_samples"], result["recommendation"]["setting"]) == (rows, {condition: 1})
    size = result["samples_per_experiment"]
    assert_matches(
        result, cb.Problem(graph, target.mean(), levers, cb.Pool(), size, target_samples=len(target)), groups
    )


@pytest.mark.filterwarnings("ignore")  # anndata warns of this file's old layout.
def test_an_anndata_file_with_a_cell_type_as_the_target(lab, data_dir):
    import anndata

    path = data_dir / "pbmc68k_reduced.h5ad"
    Path("edges.csv").write_text("source,target\nLYZ,CST3\nCST3,FCER1A\n")
    options = ["--data", path, "--layer", "raw", "--condition", "bulk_labels", "--control", "CD14+ Monocyte"]
    options += ["--target-condition", "Dendritic", "--skip-unknown", "--knockouts", "--json"]
    result = lab.suggest(*options, without=["--target", "--levers"]).json
    cells = anndata.read_h5ad(path).raw.to_adata()
    means = cells[cells.obs["bulk_labels"] == "Dendritic", ["LYZ", "CST3", "FCER1A"]].to_df().astype(float).mean()
    assert result["target"] == pytest.approx(means.to_dict())
    assert result["n_samples"] == (cells.obs["bulk_labels"] == "CD14+ Monocyte").sum()


@pytest.mark.slow
@pytest.mark.parametrize(("mechanisms", "used"), [("auto", "curved"), ("curved", "curved"), ("linear", "linear")])
def test_a_dose_response_gets_the_mechanisms_asked_for(lab, mechanisms, used):
    tables = [labs.saturating({"x": k / 4}, 10, seed=k + 4).assign(condition=f"x@{k / 4}") for k in range(-4, 5)]
    pd.concat(tables).to_csv("samples.csv", index=False)
    problem = labs.saturating_problem(space=cb.Ball(1.0), n_samples=1, mechanisms=mechanisms)
    Path("edges.csv").write_text("source,target\na,b\nb,c\n")
    Path("levers.csv").write_text("lever,variable,shift\nx,a,2\n")
    pd.Series(problem.target, name="value").rename_axis("variable").to_csv("target.csv")
    result = lab.suggest("--radius", 1, "--mechanisms", mechanisms, "--json", "--report", "r.html").json
    assert result["mechanisms"] == used and result["recommendation"]["is_leap"] == (used == "linear")
    assert ("Dose-response curves" in Path("r.html").read_text(encoding="utf-8")) == (used == "curved")
    assert any("is nonlinear" in text for text in result["warnings"]) == (mechanisms != "curved")
    assert (abs(result["recommendation"]["setting"]["x"] - 0.3) < 0.02) == (used == "curved")
    assert (
        f"The model is {used.replace('curved', 'nonlinear')}. {result['mechanisms_reason']}"
        in lab.suggest("--radius", 1, "--mechanisms", mechanisms).out
    )


def test_it_names_the_largest_path_and_the_gain_of_the_batch(lab):
    result = lab.suggest("--batch", 2, "--json").json
    text = lab.suggest("--batch", 2).out
    path = result["recommendation"]["paths"][0]
    assert f"The largest path to {path['variable']} is from {path['lever']} through {path['through'][0]}." in text
    assert f"These 2 runs should lower the distance to the target by about {result['expected_gain']:.2g} " in text
