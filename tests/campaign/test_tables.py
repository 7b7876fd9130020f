"""A campaign's runs as a table: what goes in, and that all of it comes back."""

import datetime
import io
import warnings
from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb

OPTIONS = [["THF", "MeCN"], ["None", "PPh3", "XPhos"], ["07", "1.50", "true"], [1, 2.5, 8], [False, True]]
BLOCKS = [[None], ["a", "b", None], [1, 2, None], [datetime.date(2026, 1, 5), pd.Timestamp("2026-01-06 09:30")]]


def pick(rng, items):
    return items[rng.integers(len(items))]


def a_process(rng, mechanism="linear", **more):
    options = pick(rng, OPTIONS)
    inputs = ["solvent", "heat", "dose"]
    space = cb.Box(
        {"heat": 60, "dose": 0},
        {"heat": 140, "dose": 1},
        step={"heat": 5},
        choices={"solvent": options, "shift": pick(rng, OPTIONS)},
        when=pick(rng, [None, {"dose": {"solvent": options[:1]}}, {"solvent": {"heat": list(range(60, 120, 5))}}]),
    )
    edges = [*((name, "y") for name in (*inputs, "shift", "air")), ("heat", "block"), ("y", "profit")]
    mechanisms = {"y": mechanism, "block": "linear", "profit": cb.Formula("2 * y")}
    target = {"profit": cb.Maximize()}
    return cb.Problem(nx.DiGraph(edges), target, inputs, space, context=["shift", "air"], mechanisms=mechanisms, **more)


def a_curved_process(rng):
    return a_process(rng, "curved", fidelity={"heat": 100})


def shifts(rng):
    return cb.Problem(nx.DiGraph([(7, ("a", 1)), (("a", 1), "y")]), {"y": rng.normal()})


def holds(rng):
    levers = {"x": {"x": cb.Clamp()}, "off": {"y": cb.Clamp(0.0)}, "push": {"y": 1.0}}
    space = cb.Pool([{"x": 0.0}, {"x": rng.random()}, {"off": 1}, {"push": rng.random()}, {}])
    return cb.Problem(nx.DiGraph([("x", "y")]), {"y": cb.Maximize()}, levers, space, mechanisms="linear")


def candidates(rng):
    space = cb.Pool(pd.DataFrame({"ligand": OPTIONS[1] * 3, "base": rng.random(9).round(pick(rng, [1, 20]))}))
    graph = nx.DiGraph([("ligand", "y"), ("base", "y")])
    return cb.Problem(graph, {"y": cb.Maximize()}, ["ligand", "base"], space, mechanisms="linear")


def random_campaign(kind, seed):
    rng = np.random.default_rng(seed)
    problem = kind(rng)
    campaign = cb.Campaign(problem, seed=seed)
    blocks = pick(rng, BLOCKS)
    measured = [name for name in problem.variables if name != "profit"]
    for setting in cb.Campaign(problem, "random", seed=seed).suggest(9):
        if problem.context and rng.random() < 0.7:
            setting |= {"shift": pick(rng, problem.space.choices["shift"]), "air": rng.uniform(30, 70)}
        if rng.random() < 0.2:
            campaign.observe_failure(setting)
            continue
        values = rng.normal(size=(pick(rng, [1, 1, 3]), len(measured)))
        samples = pd.DataFrame(np.where(rng.random(values.shape) < 0.15, np.nan, values), columns=measured)
        sem = pick(rng, [None, {"y": rng.random()}]) if len(samples) == 1 else None
        campaign.observe(setting, samples, n_samples=pick(rng, [1, 1, 4]), block=pick(rng, blocks), sem=sem)
    return campaign


def through_a_file(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)), **options)


def assert_same_runs(campaign, other, tolerance=0.0):
    for ours, theirs in zip(campaign.dataset.runs, other.dataset.runs, strict=True):
        assert type(ours) is type(theirs) and str(ours.block) == str(theirs.block)
        for name in vars(ours).keys() - {"block"}:
            parts = [np.asarray(getattr(run, name), dtype=float) for run in (ours, theirs)]
            assert parts[0].shape == parts[1].shape
            np.testing.assert_allclose(*parts, rtol=tolerance)


def with_table(problem, table, seed=0):
    campaign = cb.Campaign(problem, seed=seed)
    campaign.observe_table(table)
    return campaign


@pytest.mark.filterwarnings("ignore::causal_botorch.CausalBotorchWarning")
@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        *product([a_process, shifts, holds, candidates], range(6)),
        pytest.param(a_curved_process, 1, marks=pytest.mark.slow),
    ],
)
def test_a_random_campaign_comes_back_from_its_table(kind, seed):
    campaign = random_campaign(kind, seed)
    table = campaign.table()
    direct = with_table(campaign.problem, table, seed)
    as_text = with_table(campaign.problem, through_a_file(table, dtype=str, keep_default_na=False), seed)
    # By default pandas reads "None" as empty and "07" as 7, and may miss the last digit of a number.
    by_default = with_table(campaign.problem, through_a_file(table), seed)
    assert_same_runs(campaign, direct)
    assert_same_runs(campaign, as_text)
    assert_same_runs(campaign, by_default, 1e-12)
    pd.testing.assert_frame_equal(direct.table(), table, check_exact=True)
    if seed < 2:
        [expected] = campaign.suggest()
        assert direct.suggest() == as_text.suggest() == [expected]
        assert by_default.suggest() == [pytest.approx(expected, abs=1e-4)]


def problem(space=None, **options):
    graph = nx.DiGraph([("heat", "y"), ("solvent", "y"), ("heat", "z")])
    space = space or cb.Box({"heat": 0}, {"heat": 100}, choices={"solvent": ["THF", "MeCN"]})
    return cb.Problem(graph, {"y": cb.Maximize()}, ["heat", "solvent"], space, **options)


def runs(**columns):
    usual = {"heat": [20.0, 50.0, 80.0], "solvent": ["THF", "MeCN", "THF"], "y": [1.0, 2.0, 3.0], "z": [4.0, 5.0, 6.0]}
    return pd.DataFrame(usual | columns)


def observed(table, of=None):
    """The campaign's own table after this one, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        campaign = with_table(of or problem(), table)
    return campaign.table(), [str(one.message) for one in caught]


def test_the_table_is_what_was_given_with_failures_in_their_place():
    given = runs(y=[1, None, 3], z=[4, None, 6], y_sem=[0.5, None, None], block=list("aab"))
    given["failed"] = [False, True, False]
    table, said = observed(given)
    pd.testing.assert_frame_equal(table, given, check_dtype=False, check_column_type=False)
    assert not said
    assert list(cb.Campaign(problem()).table()) == ["heat", "solvent", "y", "z"]


def test_a_run_is_dropped_and_the_space_is_changed_by_names():
    old = with_table(problem(), runs())
    wider = problem(cb.Box({"heat": 0}, {"heat": 150}, choices={"solvent": ["DMF", "MeCN", "THF"]}))
    later = with_table(wider, old.table().drop(index=0))
    assert [setting for setting, _ in later.observations] == [setting for setting, _ in old.observations[1:]]


def test_an_edited_sample_leaves_its_experiment():
    campaign = cb.Campaign(problem())
    campaign.observe({"heat": 20, "solvent": "THF"}, runs())
    table = campaign.table()
    table.loc[2, "heat"] = 25
    found = with_table(problem(), table).observations
    assert [(setting["heat"], rows["y"].tolist()) for setting, rows in found] == [(20, [1, 2]), (25, [3])]


@pytest.mark.parametrize("options", [["MeCN", "THF"], ["THF", "toluene"], None])
def test_a_dataset_is_refused_where_its_options_would_change(options):
    space = cb.Box(0, 100) if options is None else cb.Box({"heat": 0}, {"heat": 100}, choices={"solvent": options})
    with pytest.raises(cb.InputError, match=r"options of 'solvent' are 'THF', 'MeCN' in the dataset.*table\(\)"):
        cb.Campaign(problem(space), dataset=with_table(problem(), runs()).dataset)


def test_a_dataset_is_refused_where_its_doses_would_mean_something_else():
    def campaign(effect, dataset=None):
        problem = cb.Problem(nx.DiGraph([("x", "y")]), {"y": 1.0}, {"a": {"x": effect}}, cb.Pool())
        return cb.Campaign(problem, dataset=dataset)

    shifting = campaign(1.0)
    shifting.observe({"a": 0.5}, {"x": 0.5, "y": 1.0})
    with pytest.raises(cb.InputError, match="dose must be 0 or 1"):
        campaign(cb.Clamp(0.0), shifting.dataset)

    space = cb.Box({"heat": 0}, {"heat": 100}, choices={"solvent": ["THF", "MeCN"]}, when={"heat": {"solvent": "THF"}})
    with pytest.raises(cb.InputError, match="other conditions"):
        cb.Campaign(problem(space), dataset=with_table(problem(), runs()).dataset)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (runs().drop(columns="heat"), "runs has no column for 'heat', which is taken as 0"),
        (runs().drop(columns="solvent"), "runs has no column for 'solvent', which is taken as 'THF'"),
        (runs(heat=[20, None, 80]), "Row 1 has no value of 'heat', which is taken as 0"),
        (runs(heat=["20", " ", "80"]), "Row 1 has no value of 'heat'"),
        (runs(heat=[20, None, 80], y=[1, "failed", 3], z=[4, None, 6]), "Row 1 has no value of 'heat'"),
    ],
)
@pytest.mark.parametrize("space", [None, cb.Pool(runs(heat=[0, 50, 80])[["heat", "solvent"]])])
def test_a_missing_input_is_named_even_where_zero_is_allowed(table, message, space):
    [said] = observed(table, problem(space))[1]
    assert said.startswith(message if space is None else message.replace("'THF'", "no option"))


def test_an_input_is_missing_only_where_it_applies():
    space = cb.Box({"heat": 10}, {"heat": 100}, choices={"solvent": ["THF", "MeCN"]}, when={"heat": {"solvent": "THF"}})
    table, [said] = observed(runs(heat=[20, None, None]), problem(space))
    assert said.startswith("Row 2 has no value of 'heat'") and np.isnan(table.loc[1, "heat"])


def test_settings_to_assess_are_read_as_runs_are():
    campaign = with_table(problem(mechanisms="linear"), runs())
    with pytest.warns(cb.CausalBotorchWarning, match="settings has no column for 'heat'"):
        campaign.assess(runs().drop(columns="heat"))
    plain = cb.Campaign(cb.Problem(nx.DiGraph([("x", "y")]), {"y": 1.0}))
    assert plain.assess(pd.DataFrame({"x": [9.0], "x (lever)": [0.5], "y": [0.0]}))["x"].tolist() == [0.5]


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ("63%", 63, "Row 1, column 'y': '63%' is read without its percent sign"),
        (">90", 90, "Row 1, column 'y': '>90' is only a bound"),
        ("< 0,1", 0.1, "Row 1, column 'y': '< 0,1' is only a bound"),
        ("#DIV/0!", np.nan, "Row 1, column 'y': '#DIV/0!' is a spreadsheet's error"),
    ],
)
def test_a_result_is_read_as_labs_write_it(cell, value, message):
    table, said = observed(runs(y=["1", cell, " 3 "]))
    np.testing.assert_array_equal(table["y"], [1, value, 3])
    assert said[0].startswith(message)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"y": "PENDING", "z": None, "heat": "TBD"}, "Planned runs are left out: row 1."),
        ({"y": "not run"}, "Planned runs are left out: row 1."),
        ({"failed": "pending"}, "Planned runs are left out: row 1."),
        ({"y": None}, "Row 1 has no result"),
    ],
)
def test_a_planned_run_is_neither_a_result_nor_a_failure(cells, message):
    given = runs(failed=None).astype(object)
    given.loc[1, list(cells)] = list(cells.values())
    table, [said] = observed(given, problem(mechanisms={"z": cb.Formula("heat / 10")}))
    assert table["heat"].tolist() == [20, 80] and "failed" not in table and said.startswith(message)


def test_a_run_waits_for_its_objective_but_not_for_another_result():
    table, _ = observed(runs(y=["pending", 2, 3], z=[4, "pending", 6]))
    assert table["y"].tolist() == [2, 3]
    graph = nx.DiGraph([("heat", "y"), ("heat", "z"), ("y", "profit")])
    known = {"profit": cb.Formula("y")}
    costed = cb.Problem(graph, {"profit": cb.Maximize()}, ["heat"], cb.Box(0, 99), mechanisms=known)
    table, _ = observed(runs(y=["pending", 2, 3], profit=[0, "pending", 3]), costed)
    assert table["y"].tolist() == [2, 3]


def test_the_results_of_a_failed_run_are_not_dropped_in_silence():
    assert observed(runs(failed=["no", "yes", None]))[1] == ["The results of a run that failed are not used: row 1."]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"heat": [20, ">90", 80]}, "'>90' is a bound"),
        ({"y": [1, "1,234", 3]}, "ambiguous"),
        ({"y": ["0,5", "1.234", 3]}, "ambiguous"),
        ({"n_samples": [1, 0.5, 1]}, "positive whole number"),
    ],
)
def test_a_cell_that_could_be_misread_is_refused(columns, cause):
    with pytest.raises(cb.InputError, match=f"Row 1 of runs is bad.*{cause}"):
        with_table(problem(), runs(**columns))


def test_a_day_is_one_block_however_it_is_written(tmp_path):
    campaign = with_table(problem(), runs(block=pd.to_datetime(["2026-01-05"] * 3)))
    for day in (datetime.date(2026, 1, 5), np.datetime64("2026-01-05", "ns"), "2026-01-05"):
        campaign.observe({"heat": 20, "solvent": "THF"}, {"y": 1, "z": 2}, block=day)
    campaign.save(tmp_path / "campaign.json")
    assert cb.Campaign.load(tmp_path / "campaign.json").table()["block"].tolist() == ["2026-01-05"] * 6


def test_only_a_likely_misspelling_of_block_is_named():
    assert observed(runs(NBOC1=0.4, Blocks="a"))[1] == ["The column 'Blocks' was not read. Is it meant to be 'block'?"]
