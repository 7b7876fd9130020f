import numpy as np
import pytest

from causal_botorch.benchmark import Suite, get_suite, run
from causal_botorch.benchmark.screens import Counts


@pytest.mark.parametrize("case", ["dixit24", "korkut_pairs", "widr_pairs"])
def test_recorded_screens_run_beside_their_rivals(case, data_dir):
    table = run(get_suite("screens", cases=[case], systems=1, runs=1, steps=2), workers=1, progress=False).table
    assert len(table) == 10 and (table["claimed"].notna() == (table["method"] == "auto")).all()
    assert case != "korkut_pairs" or ((table["regret"] == 0) == (table["hit"] == 1)).all()


def test_a_simulated_screen_with_plenty_of_cells_is_solved():
    screens = {"plates": [Counts(plates=2, genes=40, knock_outs=4, cells=200)]}
    table = run(Suite("counts", screens, ["auto"], runs=6, steps=1), workers=1, progress=False).table
    assert np.mean(table["hit"]) > 0.6
