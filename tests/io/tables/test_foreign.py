"""A file of another type is named as that, by every reader."""

import gzip
import pickle
import shutil

import h5py
import numpy as np
import pytest
import scipy.io

import causal_botorch as cb

VALUES = np.eye(3)


def write_loom(path):
    with h5py.File(path, "w") as file:
        file["matrix"] = VALUES
        file.create_group("row_attrs")


def write_archive(path, kind):
    (path.parent / "in").mkdir()
    (path.parent / "in" / "table.csv").write_text("a,b\n1,2\n")
    shutil.make_archive(path.parent / "f", kind, path.parent / "in")


WRITERS = {
    "f.npz": (lambda path: np.savez(path, VALUES), r"NumPy archive \(\.npz\)"),
    "f.npy": (lambda path: np.save(path, VALUES), "NumPy array"),
    "f.pkl": (lambda path: path.write_bytes(pickle.dumps(VALUES)), "pickle"),
    "f.mat": (lambda path: scipy.io.savemat(path, {"x": VALUES}), "MATLAB"),
    "f.mtx": (lambda path: scipy.io.mmwrite(path, VALUES), "Matrix Market"),
    "f.rds": (lambda path: path.write_bytes(gzip.compress(b"X\n\0\0\0\3\0\4")), "R data"),
    "f.zip": (lambda path: write_archive(path, "zip"), "ZIP archive"),
    "f.tar.gz": (lambda path: write_archive(path, "gztar"), "tar archive"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_type_is_named(tmp_path, name):
    write, kind = WRITERS[name]
    write(tmp_path / name)
    for read in (cb.read_samples, cb.read_levers, cb.read_graph, lambda path: cb.read_target(path, ["a"])):
        with pytest.raises(cb.InputError, match=f"{name}: this is .*{kind}"):
            read(tmp_path / name)


def test_another_kind_of_hdf5(tmp_path):
    write_loom(tmp_path / "f.loom")
    with pytest.raises(cb.InputError, match="a loom file"):
        cb.read_samples(tmp_path / "f.loom")


def test_public_modules_are_attributes():
    assert cb.__getattr__("io").read_space and cb.__getattr__("report").write_report
