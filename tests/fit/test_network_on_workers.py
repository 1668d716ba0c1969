"""A network that a worker process trains, on synthetic data."""

import sys

import numpy as np
import pytest
from distributed import Client, LocalCluster

import gridemos
from gridemos.core.network import descent

pytest.importorskip("optax", reason="needs the extra network")


def test_a_worker_process_trains_the_network_that_memory_gives(monkeypatch):
    forecast, observed = gridemos.datasets.synthetic_stations(stations=5, days=20, members=4)
    options = {"estimator": "network", "runs": "latest", "seed": 3}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        monkeypatch.setattr(descent, "_MOST_ROUNDS", 2)
        client.run(setattr, descent, "_MOST_ROUNDS", 2)
        lazy = forecast.chunk(forecast_reference_time=8, station=3).emos.fit(observed, **options)
        running = client.compute(lazy)
        expected = forecast.emos.fit(observed, **options)
        found = running.result()
        assert all(client.run(lambda: "optax" in sys.modules).values())
    assert expected.network_cases.all()
    for name, variable in expected.items():
        np.testing.assert_array_equal(found[name].transpose(*variable.dims), variable, name)
