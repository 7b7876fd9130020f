"""Weekly batches through Ax's `Client`."""

import lab
import numpy as np
import pandas as pd
from ax.api.client import Client

from causal_botorch.ax import attach_samples, complete_trial_with_samples, configure_client, recommended_parameters


def main(weeks: int, batch: int) -> dict:
    """Return the recommended setting for the week after the last."""
    rng = np.random.default_rng(lab.SEED)
    client = Client()
    configure_client(client, lab.problem(), seed=lab.SEED)
    for run in pd.read_csv(lab.HERE / "runs.csv", dtype={"humidity": float}).to_dict("records"):
        setting = {name: run[name] for name in [*lab.INPUTS, "humidity"]}
        if run["failed"] == "yes":
            client.mark_trial_failed(client.attach_trial(setting))
        else:
            attach_samples(client, setting, run)

    for week in range(weeks):
        trials = client.get_next_trials(batch, fixed_parameters={"humidity": lab.humidity_in(week)})
        for index, setting in trials.items():
            result = lab.run(dict(setting), rng)
            print(f"Week {week + 1}: {setting} gave {result}")
            if result is None:
                client.mark_trial_failed(index)
            else:
                complete_trial_with_samples(client, index, result)

    return recommended_parameters(client, {"humidity": lab.humidity_in(weeks)})


if __name__ == "__main__":
    print("Recommended:", main(**vars(lab.options(__doc__))))
