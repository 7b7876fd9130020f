import pytest
from ax.storage.sqa_store.db import get_engine

from . import cases


@pytest.fixture
def storage(tmp_path):
    yield cases.database(tmp_path / "x.db")
    get_engine().dispose()
