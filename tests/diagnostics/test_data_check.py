import numpy as np
import pandas as pd
import pytest

import causal_botorch as cb
from causal_botorch.diagnostics import plausibility
from causal_botorch.diagnostics.data_check import OPENINGS, check_data, find_slips, without
from causal_botorch.diagnostics.inputs import set_columns

CODES = np.repeat([0, 1, 2], [12, 6, 6])
SETTINGS = [{}, {"a": 1.0}, {"b": 1.0}]


def table(seed=0):
    values = np.random.default_rng(seed).normal(5, 0.3, (24, 6)).round(2)
    values[12:18, 0] -= 4
    return pd.DataFrame(values, columns=list("abcdef"))


def slips(samples, codes=CODES, settings=SETTINGS):
    return find_slips(samples, settings, np.asarray(codes), lambda row, name: f"{row}{name or ''}")


@pytest.mark.parametrize(
    ("rows", "value", "cause"),
    [
        ([3], 51.2, "decimal mark"),
        ([20], -5.1, "sign"),
        ([1], 0.0, "missing value"),
        ([2, 14], -1.0, "missing value"),
        (list(range(15, 24)), -999.0, "missing value"),
        ([0, 7], 9999.0, "missing value"),
    ],
)
def test_a_wild_value_is_named_and_can_be_left_out(rows, value, cause):
    samples = table()
    samples.loc[rows, "c"] = value
    [slip] = slips(samples)
    assert slip.text.startswith(f"{rows[0]}c: {value:g} ") and cause in slip.text
    assert np.argwhere(without(samples, [slip]).isna()).tolist() == [[row, 2] for row in rows]


def test_of_two_replicates_the_odd_one_is_named():
    samples = table()
    samples.loc[5, "d"] = 480
    [slip] = slips(samples, np.arange(24) // 2, [{"a": k} for k in range(12)])
    assert slip.rows.tolist() == [5]


def test_a_large_effect_is_no_slip_and_a_lone_one_is_kept():
    samples = table()
    samples.loc[18:, "b"] *= 100
    assert slips(samples) == []
    [slip] = slips(samples[:19], np.arange(19), [{k: 1.0} for k in range(19)])
    assert "may be a real effect" in slip.text and not len(slip.rows)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(0, 1, (24, 6)).round(1),
        lambda rng: rng.lognormal(2, 1, (24, 6)),
        lambda rng: rng.poisson(0.5, (24, 3)),
        lambda rng: np.log1p(rng.negative_binomial(0.3, 0.2, (24, 6))),
        lambda rng: rng.normal(size=(3, 6))[CODES],
    ],
)
def test_skewed_sparse_and_noiseless_data_are_clean(draw):
    assert not any(slips(pd.DataFrame(draw(np.random.default_rng(seed)))) for seed in range(15))


@pytest.mark.parametrize(("code", "left_out"), [(1, [24, 25, 26]), (2, [])])
def test_repeated_rows_are_left_out_if_their_condition_is_the_same(code, left_out):
    [slip] = slips(pd.concat([table(), table()[13:16]]), [*CODES, *[code] * 3])
    assert slip.text.startswith("24: 3 rows") and "from 13 on" in slip.text and slip.rows.tolist() == left_out


def test_summary_rows_are_known_by_their_numbers():
    last = table()[18:]
    [slip] = slips(pd.concat([table(), pd.DataFrame([last.mean(), last.std()]).round(2)]), [*CODES, 2, 2])
    assert slip.rows.tolist() == [24, 25]


def test_a_mistyped_dose_is_named():
    doses = [150 + 2.0 * k for k in range(23)] + [1750.0]
    [slip] = slips(table(), np.arange(24), [{"heat": dose} for dose in doses])
    assert slip.text.startswith("23: the value 1750 of 'heat'")


def test_a_campaigns_observations_and_target():
    samples = table()
    samples.loc[14, "e"] = 520
    observations = [(setting, samples[k == CODES]) for k, setting in enumerate(SETTINGS)]
    wild, far = check_data(observations, {"e": 500.0, "b": cb.AtMost(900), "c": cb.Change(0.5)})
    assert "observation 1, row 14, column 'e'" in wild and "'e' is to be 500" in far and "'b'" not in far
    assert wild.startswith(OPENINGS) and far.startswith(OPENINGS)


def test_a_far_target_is_no_slip_if_it_can_be_reached():
    assert plausibility.target_doubts(table(), {"b": 1.0}, pd.Series({"b": 4.5}))
    assert not plausibility.target_doubts(table(), {"b": 1.0}, pd.Series({"b": 1.2}))


@pytest.mark.parametrize(
    ("change", "says"), [(lambda t: 30 - t, "wrong way"), (lambda t: t - t[:12].mean(), "centred"), (lambda t: t, None)]
)
def test_knockouts_need_values_that_fall_to_zero(change, says):
    samples = change(table())
    groups = [(setting, samples[k == CODES]) for k, setting in enumerate(SETTINGS)]
    assert [says in text for text in plausibility.knockout_doubts(groups, groups[0][1])] == [True] * bool(says)


def test_designs_are_told_from_measurements():
    found = {"normal": 0, "uniform": 0}
    for seed in range(20):
        rng = np.random.default_rng(seed)
        for kind in found:
            samples = pd.DataFrame(getattr(rng, kind)(size=(40, 3)), columns=list("xyz"))
            found[kind] += bool(set_columns(samples, ["x", "y"]))
    assert found["normal"] == 0 and found["uniform"] >= 18
    assert set_columns(table().assign(a=CODES), ["a"]) == ["a"]


def test_doses_are_far_by_their_own_range_unless_they_share_a_balls_unit():
    design = [{"heat": heat, "salt": salt} for heat in (150.0, 200.0) for salt in (1.0, 2.0)]
    [text] = plausibility.dose_doubts(design, [{"heat": 210.0, "salt": 40.0}], widths=1)
    assert "'salt' at 40" in text and "heat" not in text
    ball = [{}, {"a": 0.02, "b": -0.99}]
    assert not plausibility.dose_doubts(ball, [{"a": -0.9, "b": 0.4}], widths=1)
    assert plausibility.dose_doubts(ball, [{"a": 9.0}], widths=1)
