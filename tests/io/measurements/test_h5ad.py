import warnings

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from causal_botorch.errors import InputError
from causal_botorch.io import read_samples, read_target
from causal_botorch.io.measurements import h5ad
from causal_botorch.io.measurements.sheet import write_sheet

X = np.random.default_rng(0).poisson(0.8, (4, 5)).astype(np.float32)


@pytest.fixture(params=[np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def path(request, tmp_path, monkeypatch):
    monkeypatch.setattr(h5ad, "_BLOCK", 3)
    obs = {"drug": ["control", "A", "A", "A+B"], "dose": np.float32([0, 0.1, 0.1, 2]), "size": [1, 2, 3, 4]}
    var = pd.DataFrame({"gene_symbols": ["NA", "007", "TNFα", "d", "d"]}, index=[f"E{i}" for i in range(5)])
    with anndata.settings.override(allow_write_nullable_strings=True):
        data = anndata.AnnData(request.param(X), obs=pd.DataFrame(obs, index=list("wxyz")), var=var)
        data.layers["double"], data.raw = request.param(2 * X), data[:, :3]
        data.write_h5ad(tmp_path / "cells.h5ad")
    return tmp_path / "cells.h5ad"


def test_genes_layers_and_conditions(path, tmp_path):
    for layer, factor in [(None, 1), ("double", 2), ("raw", 1)]:
        result = read_samples(path, ["TNFα", "NA"], condition="drug", layer=layer)
        np.testing.assert_array_equal(result.samples, factor * X[:, [2, 0]])
    assert [setting for setting, _ in result.groups()] == [{}, {"A": 0.1}, {"A": 2, "B": 2}]
    assert (list(result.samples.index), result.ignored) == (list("wxyz"), ("size",))
    np.testing.assert_array_equal(read_samples(path, condition="drug").samples, X)
    assert read_target(path, ["size", "E1", "absent"]).to_dict() == {"size": 2.5, "E1": X[:, 1].mean()}
    write_sheet(tmp_path / "next.csv", [{"B": 3}], result)
    assert (tmp_path / "next.csv").read_text("utf-8") == "TNFα,NA,drug,dose\n,,B,3\n"


def test_mistakes(path):
    for options, cause in [
        ({"variables": ["E9"]}, "no gene for the variable 'E9'"),
        ({"variables": ["d"]}, "genes 4 and 5 are duplicates"),
        ({"layer": "doubled"}, "Did you mean 'double'"),
        ({"condition": "drugs"}, "Is it the obs column 'drug'"),
        ({"condition": "drug", "levers": ["A"]}, "cell 'z', column 'drug'"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_samples(path, **options)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="cannot be read"):
        read_samples(path)


def test_an_old_file_agrees_with_anndata(data_dir):
    path = data_dir / "pbmc68k_reduced.h5ad"
    with warnings.catch_warnings(action="ignore"):
        expected = anndata.read_h5ad(path)
    result = read_samples(path, condition="bulk_labels", control="Dendritic")
    np.testing.assert_array_equal(result.samples, expected.X)
    assert list(result.samples) == list(expected.var_names) and len(result.levers) == 9
    assert list(result.conditions) == list(expected.obs["bulk_labels"])
    raw = read_samples(path, expected.var_names[[9, 2]], layer="raw").samples
    np.testing.assert_array_equal(raw, expected.raw.X[:, [9, 2]].toarray())


def test_annotations_as_variables_and_row_names_as_conditions(tmp_path):
    columns = {"alive": [True, False, True], "sorted": pd.array([None, True, False], "boolean"), "kind": list("xyz")}
    obs = pd.DataFrame(columns, index=["A", "B", "A+B"])
    with anndata.settings.override(allow_write_nullable_strings=True):
        anndata.AnnData(X[:3, :2], obs=obs, var=pd.DataFrame(index=["A", "B"])).write_h5ad(path := tmp_path / "a.h5ad")
    result = read_samples(path, ["A", "B", "alive", "sorted"])
    np.testing.assert_array_equal(result.samples[["alive", "sorted"]], [[1, np.nan], [0, 1], [1, 0]])
    assert list(result.conditions) == list(read_samples(path, condition="obs_names").conditions) == ["A", "B", "A+B"]
    with pytest.raises(InputError, match="cell 'A', obs column 'kind'"):
        read_samples(path, ["A", "kind"])


def test_members_that_are_stored_by_position(tmp_path):
    with h5py.File(path := tmp_path / "a.h5ad", "w") as file:
        file["X"] = X[:2, :2]
        file["layers/item_0"] = 2 * X[:2, :2]
        file["layers/keys"] = ["double"]
        file["layers"].attrs["encoding-version"] = "0.2.0"
        file["obs/columns"] = ["condition", "cell"]
        file["obs/column_0/codes"] = [1, 0]
        file["obs/column_0/categories"] = ["control", "A"]
        file["obs/column_1"] = ["p", "q"]
        file["obs"].attrs["df:index"] = 1
        file["var/columns"] = ["_index"]
        file["var/column_0"] = ["A", "B"]
        file["var"].attrs["df:index"] = 0
    result = read_samples(path, layer="double")
    np.testing.assert_array_equal(result.samples[["A", "B"]], 2 * X[:2, :2])
    assert result.conditions.to_dict() == {"p": "A", "q": "control"}
    with h5py.File(path, "a") as file:
        file["obs"].attrs.clear()
        file["obs"].attrs["encoding-version"] = "9.0"
    with pytest.raises(InputError, match=r"/obs has the encoding 9\.0"):
        read_samples(path)
