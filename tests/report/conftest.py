import pytest

from gridemos.datasets import synthetic_stations
from gridemos.tuning.study import study


@pytest.fixture(scope="session")
def synthetic():
    return synthetic_stations(stations=4, days=70)


@pytest.fixture(scope="session")
def studied(synthetic):
    """A small study of synthetic data."""
    return study(
        *synthetic,
        models=["tn", "tn-ln"],
        windows=[20, 30],
        thresholds=[5, 7],
        selection=(None, "2024-02-09"),
        shape_bounds=(-0.2, 0.3),
    )
