"""Train at stations and predict a grid, in the commands. All data are synthetic."""

import numpy as np
import xarray as xr

import gridemos
from gridemos.datasets import synthetic_grid
from gridemos.predict.parameters import Outcome


def test_a_store_at_stations_predicts_the_grid(command):
    forecast, analyses = synthetic_grid(shape=(5, 6), days=12, members=3, gaps=False)
    rng = np.random.default_rng(0)
    sites = rng.uniform([50, 4, 0], [56, 13, 900], (8, 3)).T
    names = ("latitude", "longitude", "elevation")
    coords = {name: ("station", values) for name, values in zip(names, sites, strict=True)}
    observed = analyses.emos.at_stations(xr.Dataset(coords=coords | {"station": list("ABCDEFGH")}))
    observed = observed.copy(data=observed.values + sites[2] / 300)
    terrain = xr.zeros_like(analyses[0].drop_vars("time")) + 150 * np.arange(6)
    terrain = terrain.rename("z").drop_attrs(deep=False).assign_attrs(units="m")
    terrain[::-1].to_netcdf("terrain.nc")
    for cube, name in ((forecast, "runs.nc"), (forecast[-1], "today.nc"), (observed, "obs.nc")):
        gridemos.write(cube, name)

    command("update store runs.nc --obs obs.nc --preset auto --runs latest")
    command("predict today.nc --coefficients store --heights terrain.nc -o grid.nc")
    fitted = forecast.emos.at_stations(observed).emos.fit(observed, preset="auto", runs="latest")
    expected = forecast[-1].assign_coords(elevation=terrain).emos.predict(fitted)
    with gridemos.open_result("grid.nc") as found:
        assert (found.status == Outcome.FROM_OTHER_STATIONS).all()
        np.testing.assert_allclose(found.t_location.squeeze(), expected.t_location[0], atol=1e-4)
    assert abs(forecast[-1].emos.predict(fitted) - expected).t_location.max() > 0.05

    refused = command("predict today.nc --coefficients store --heights obs.nc -o x.nc", status=1)
    assert "Give those of the grid" in refused.err

    command("predict today.nc --coefficients store --stations obs.nc -o stations.nc")
    with gridemos.open_result("stations.nc") as found:
        assert found.status.squeeze().values.tolist() == [0] * 8
