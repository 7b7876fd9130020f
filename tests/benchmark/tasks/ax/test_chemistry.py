"""The two reactions against their published figures, and the rival on a table."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import causal_botorch as cb
from causal_botorch.benchmark import get_suite
from causal_botorch.benchmark.methods.parameter_gp import TableGP
from causal_botorch.benchmark.tasks.ax.chemistry import Arylation, SnAr


def test_snars_best_value_is_its_constrained_optimum():
    snar = SnAr()
    lower, upper = np.array(list(snar.parameters.values())).T

    def truth(unit):
        return snar.truth(dict(zip(snar.parameters, lower + unit * (upper - lower), strict=True)))

    found = minimize(
        lambda unit: -truth(unit)["space_time_yield"] / 1e4,
        [0.2, 0.5, 0.8, 0.3],
        bounds=[(0, 1)] * 4,
        constraints={"type": "ineq", "fun": lambda unit: 9 - truth(unit)["e_factor"]},
        options={"eps": 1e-5, "ftol": 1e-9},
    )
    assert -1e4 * found.fun == pytest.approx(snar.best, abs=1) and snar.best == 11488
    assert lower + found.x * (upper - lower) == pytest.approx([0.5, 2.785, 0.5, 48.75], rel=0.01)


def test_snar_conserves_mass_and_its_objective_has_the_products_noise():
    snar = SnAr()
    parameters = {"tau": 1.5, "equiv": 3.0, "conc": 0.2, "temp": 110.0}
    truth = snar.truth(parameters)
    adducts = truth["ortho"] + truth["para"] + truth["bis"]
    assert truth["substrate"] + adducts == pytest.approx(0.2)
    assert truth["amine"] + adducts + truth["bis"] == pytest.approx(0.6)
    seen = snar.measure(parameters, 1, np.random.default_rng(0))
    assert seen["ortho"] != truth["ortho"]
    assert seen["space_time_yield"] == pytest.approx(60 * 210.21 * seen["ortho"] / 1.5)


def test_arylations_best_affordable_yield(data_dir):
    (task,) = get_suite("outside", cases=["arylation"], systems=1, data=data_dir).cases["arylation"]
    assert [len(choice.values) for choice in task.parameter_configs()] == [4, 12, 4, 3, 3]
    barren = {"base": "KOAc", "ligand": "PPhtBu2", "solvent": "DMAc", "concentration": 0.1, "temperature": 105.0}
    assert task.regret(barren) == 91.27
    costs = pd.read_csv(data_dir / "arylation" / "reactions.csv").groupby(task.parents["cost"])["cost"]
    # The graph leaves the temperature out of the cost, which runs from about 0.02 to 0.5.
    assert (costs.max() - costs.min()).max() < 1e-3


def test_without_its_data_arylation_is_left_out_unless_it_is_asked_for(tmp_path):
    with pytest.warns(cb.CausalBotorchWarning, match="'arylation' is left out"):
        suite = get_suite("outside", systems=1, data=tmp_path)
    assert "snar" in suite.cases and "arylation" not in suite.cases and "stock-gp" not in suite.methods
    with pytest.raises(cb.InputError, match="has no arylation"):
        get_suite("outside", cases=["arylation"], data=tmp_path)


# GPyTorch warns of its own sparse tensors, and of the jitter that it adds at rows that were tried.
@pytest.mark.filterwarnings("ignore:Sparse invariant checks", "ignore:A not p.d.")
def test_the_table_rival_tries_a_new_row_and_recommends_within_the_limit(tmp_path):
    columns = [*Arylation.unordered, *Arylation.ordered]
    table = pd.DataFrame(product("ab", "cd", "ef", [1, 2], [1, 2]), columns=columns)
    is_dear = table["ligand"] == "d"
    table["yield"] = 50 * is_dear + 10 * table["temperature"] + table["concentration"]
    table["cost"] = 0.01 + 0.1 * is_dear
    table.to_csv(tmp_path / "reactions.csv", index=False)
    task = Arylation.read(tmp_path / "reactions.csv")
    rival = TableGP(task, seed=0)
    tried = []
    for _ in range(9):
        tried += rival.suggest()
        rival.observe(tried[-1], task.truth(tried[-1]))
    assert tried[-1] not in tried[:-1] and tried[-1]["ligand"] == "c"
    assert task.truth(rival.recommend()) == {"percent_yield": 22, "cost": 0.01}
