import pickle
from pkgutil import resolve_name

import numpy as np
import pytest

from causal_botorch.benchmark import Suite, get_suite, run
from causal_botorch.benchmark.tasks import rules
from causal_botorch.benchmark.tasks.scenarios.scenario import Simulation

from ..small import Scripted, chain


def value_at(path):
    return resolve_name(f"causal_botorch.{path}")


@pytest.mark.parametrize("name", rules.RULES)
def test_a_rule_is_on_until_it_is_switched_off_and_again_after_an_error(name):
    path, neutral = rules.RULES[name]
    usual = value_at(path)
    # This is how a worker gets it.
    without = pickle.loads(pickle.dumps(rules.METHODS[f"without-{name}"]))
    with pytest.raises(RuntimeError), without():
        assert value_at(path) == neutral != usual
        raise RuntimeError
    assert value_at(path) == usual


@pytest.mark.parametrize("last_step_only", [False, True])
def test_a_rule_that_is_switched_off_changes_the_result_of_its_own_replication_only(last_step_only):
    name, (path, neutral) = next(iter(rules.RULES.items()))
    scenario = chain()

    def needs_the_rule(problem, seed):
        is_off = value_at(path) == neutral
        return Scripted(problem, seed, recommendations=[{} if is_off else scenario.optimum])

    task = Simulation(scenario)
    task.known_methods = lambda: {"auto": needs_the_rule}
    methods = {"before": "auto", "without": f"without-{name}", "after": "auto"}
    suite = Suite("rules", {"chain": [rules.Ablation(task)]}, methods, runs=1, steps=1, last_step_only=last_step_only)
    assert run(suite, workers=1, progress=False).table["relative_distance"].tolist() == pytest.approx([0, 1, 0])


def test_the_suite_has_the_systems_of_the_suites_that_it_repeats():
    (ablation,) = get_suite("rules", cases=["peak"], systems=1).cases["peak"]
    (task,) = get_suite("rough", cases=["peak"], systems=1).cases["peak"]
    np.testing.assert_equal(ablation.content(), task.content())
