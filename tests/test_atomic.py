import subprocess
import sys

import pytest

from causal_botorch.atomic import replacing
from causal_botorch.errors import InputError


@pytest.fixture
def path(tmp_path):
    existing = tmp_path / "table.csv"
    existing.write_text("old")
    return existing


def test_a_link_and_the_permissions_survive(path, tmp_path):
    real, link = path, tmp_path / "link.csv"
    real.chmod(0o640)
    link.symlink_to(real)
    with replacing(link) as temporary:
        temporary.write_text("new")
        assert (temporary.suffix, real.read_text()) == (".csv", "old")
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (True, "new", 0o640)


def test_a_failure_leaves_everything_as_it_was(path, tmp_path):
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


@pytest.mark.parametrize(("name", "cause"), [("absent/a.csv", "does not exist"), (".", "is a folder")])
def test_an_unusable_place_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause), replacing(tmp_path / name):
        pass


def test_it_imports_nothing_heavy():
    code = "import sys, causal_botorch.atomic; print({'ax', 'numpy', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
