import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from causal_botorch.io import read_target
from causal_botorch.io.measurements import h5ad, subsample
from causal_botorch.io.measurements.source import Source
from causal_botorch.io.notes import watching


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_a_subsample_and_its_remainders_have_every_groups_mean_and_count(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(h5ad, "_BLOCK", 250)
    monkeypatch.setattr(subsample, "MOST_VALUES", 120)
    rng, path = np.random.default_rng(0), tmp_path / "cells.h5ad"
    X = rng.poisson(1.0, (200, 4)).astype(np.float32)
    X[rng.integers(200, size=9), 1] = np.nan
    obs = {"condition": rng.choice(["control", "A", "B", "unassigned"], 200), "plate": rng.choice(["p", "q"], 200)}
    obs = pd.DataFrame(obs | {"size": rng.random(200)}, index=[f"c{i}" for i in range(200)])
    with anndata.settings.override(allow_write_nullable_strings=True):
        anndata.AnnData(kind(X), obs=obs.copy(), var=pd.DataFrame(index=list("abcd"))).write_h5ad(path)
    names, shares = ["d", "size", "b"], []
    whole = obs.assign(d=X[:, 3].astype(float), b=X[:, 1].astype(float))
    with watching(shares.append):
        data = Source((path,), skip_unassigned=True, finds_block=True, may_subsample=True).samples(names, None)

    assert 40 <= len(data.samples) <= 46 and data.n_unassigned == (obs["condition"] == "unassigned").sum()
    pd.testing.assert_frame_equal(data.samples, whole.loc[data.samples.index, names], check_names=False)
    assert len(shares) > 2 and shares == sorted(shares) and shares[-1] == 1
    assert len(data.remainders) == 6
    for setting, rows, block in data.groups_by_block():
        [rest] = [rest for rest in data.remainders if (rest.setting, rest.block) == (setting, block)]
        group = whole[(obs["condition"] == next(iter(setting), "control")) & (obs["plate"] == block)]
        assert np.ptp(np.diff(group.index.get_indexer(rows.index))) <= 1
        assert rest.n_samples == len(group) - len(rows)
        np.testing.assert_allclose(rest.mean, group.drop(rows.index)[names].mean())
    np.testing.assert_allclose(read_target(path, ["size", "d"]), whole[["size", "d"]].mean())
