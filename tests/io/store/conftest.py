import pytest

from gridemos.datasets import synthetic_stations
from gridemos.io.update import update
from tests.io.store.daily import SHORT


@pytest.fixture(scope="module")
def data():
    return synthetic_stations(stations=4, days=40, members=6, leads=(0, 24, 48))


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def seeded(store, data):
    """A store of the first 20 runs."""
    forecast, observations = data
    update(store, forecast[:20], observations, **SHORT)
    return store
