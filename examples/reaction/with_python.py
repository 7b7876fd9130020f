"""Weekly batches from Python, with the campaign in a file between the weeks."""

import tempfile
from pathlib import Path

import lab
import numpy as np
import pandas as pd

import causal_botorch as cb


def main(weeks: int, batch: int) -> dict:
    """Return the recommended setting for the week after the last."""
    rng = np.random.default_rng(lab.SEED)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "campaign.json"
        campaign = cb.Campaign(lab.problem(), seed=lab.SEED)
        campaign.observe_table(pd.read_csv(lab.HERE / "runs.csv"))
        campaign.save(path)

        for week in range(weeks):
            campaign = cb.Campaign.load(path)
            settings = campaign.suggest(batch, context={"humidity": lab.humidity_in(week)})
            runs = lab.run_all(settings, rng)
            print(f"Week {week + 1}\n{runs.round(2)}")
            campaign.observe_table(runs.reindex(columns=[*settings[0], "yield", "exotherm", "failed"]))
            campaign.save(path)

        return cb.Campaign.load(path).recommend(context={"humidity": lab.humidity_in(weeks)}).setting


if __name__ == "__main__":
    print("Recommended:", main(**vars(lab.options(__doc__))))
