import numpy as np
import pytest
from scipy.optimize import minimize

from causal_botorch.benchmark import get_suite, run
from causal_botorch.benchmark.tasks.ax.processes import Reactor

from ....ax import lab

pytestmark = lab.quiet_ax


def test_regret_is_measured_from_the_constrained_optimum():
    reactor = Reactor.drawn(np.random.default_rng(0))
    limit = reactor.limits["tar"]

    def solved(passes):
        def means(x):
            return reactor.truth({"heat": 150 + 70 * x[0], "catalyst": 0.01 * 100 ** x[1], "passes": passes})

        keeps = {"type": "ineq", "fun": lambda x: 10 * (limit - means(x)["tar"])}
        found = minimize(lambda x: -means(x)["recovered"], [0.1, 0.5], bounds=[(0, 1)] * 2, constraints=keeps)
        return -found.fun * found.success

    assert reactor.best == pytest.approx(max(map(solved, range(1, 7))), rel=3e-3)


@pytest.mark.slow
def test_both_methods_run_as_ax_experiments():
    results = run(
        get_suite("ax-limits", cases=["reactor"], systems=1, steps=2, last_step_only=True), workers=1, progress=False
    )
    assert len(results.table) == 2 and set(results.table["feasible"]) <= {0, 1}
    assert set(results.summary()["rival"]) == {"stock-ax at 2"}
    claimed = results.table[["objective_covered", "probability_feasible"]].notna().all(axis="columns")
    assert (claimed == (results.table["method"] == "auto")).all() and (results.table["cpu_seconds"] > 0).all()
