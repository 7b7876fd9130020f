"""The limit on the metrics where no graph chooses them."""

import numpy as np
import pandas as pd

from causal_botorch.campaign.metrics import most_useful


def runs():
    x = np.arange(12.0)
    columns = {"x": x, "flat": 1.0, "copy": x, "rare": np.where(x < 4, x, np.nan), "noise": x * 5 % 12}
    return pd.DataFrame(columns | {"falls": np.exp(-x), "loss": x, "limited": 0.0})


def test_the_needed_are_kept_and_then_those_that_say_most():
    def kept(most):
        return most_useful(runs(), ["loss", "limited"], ["x"], most=most).kept

    assert kept(1) == ["loss", "limited"]
    assert kept(3) == ["falls", "loss", "limited"]
    assert kept(4) == ["noise", "falls", "loss", "limited"]


def test_a_warning_names_what_is_left_out():
    assert "'flat', 'copy', 'rare'" in most_useful(runs(), ["loss", "limited"], ["x"], most=4).warning
    assert most_useful(runs(), ["loss"], ["x"]) == (list(runs())[1:], None)


def test_with_no_runs_the_order_decides():
    assert most_useful(runs()[:0], ["loss"], ["x"], most=3).kept == ["flat", "copy", "loss"]
