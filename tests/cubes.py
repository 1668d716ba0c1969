"""Small synthetic cubes whose layout a test chooses."""

import numpy as np
import pandas as pd
import xarray as xr

RUN, LEAD = "init_time", "step"


def synthetic(days=40, leads=(24,), runs_per_day=1, members=6, seed=0, **space):
    """Gap-free synthetic wind (run, lead, member, *space), and observations every six hours."""
    space = space or {"station": 3}
    rng = np.random.default_rng(seed)
    shape = tuple(space.values())
    runs = pd.date_range("2024-01-01", periods=days * runs_per_day, freq=f"{24 // runs_per_day}h")
    times = pd.date_range(runs[0], runs[-1] + pd.Timedelta(hours=max(leads)), freq="6h")
    steps = pd.to_timedelta(list(leads), "h")
    signal = 2 + rng.gamma(4, 1.2, (len(times), *shape))
    rows = times.get_indexer((runs.values[:, None] + steps.values).ravel())
    centre = signal[rows].reshape(len(runs), len(steps), 1, *shape)
    spread = rng.uniform(0.03, 0.2, centre.shape)
    noise = rng.normal(size=(len(runs), len(steps), members, *shape))
    coords = {
        dim: np.arange(size) * (1 if dim == "station" else 1.0) for dim, size in space.items()
    }
    forecast = xr.DataArray(
        (centre + rng.uniform(0, 1.5, shape)) * np.exp(spread * noise),
        {RUN: runs, LEAD: steps, "member": np.arange(members), **coords},
        name="wind_speed",
        attrs={"units": "m s-1"},
    )
    observed = signal * np.exp(0.2 * rng.normal(size=signal.shape))
    return forecast, xr.DataArray(observed, {"time": times, **coords}, attrs={"units": "m s-1"})


def one_site(members, observed, units="m s-1", name=None):
    """Daily runs with a lead of 24 h from arrays (run, member) and (run), and their outcomes."""
    runs, lead = pd.date_range("2024-01-01", periods=len(members)), np.timedelta64(24, "h")
    labels = {"name": name, "attrs": {"units": units}}
    forecast = xr.DataArray(members, {RUN: runs, LEAD: lead}, (RUN, "member"), **labels)
    return forecast, xr.DataArray(observed, {"time": runs + lead}, **labels)


def synthetic_grid(**options):
    """A small grid with the coordinates that every kind of pooling needs."""
    forecast, observations = synthetic(latitude=4, longitude=5, **options)
    rng = np.random.default_rng(1)
    height = (("latitude", "longitude"), rng.uniform(0, 900, (4, 5)), {"units": "m"})
    land = (("latitude", "longitude"), np.where(height[1] > 400, "land", "sea"))
    # Uneven, so that no two neighbours are equally far.
    uneven = {"latitude": [50.0, 51.1, 52.5, 53.2], "longitude": [0.0, 1.3, 2.1, 3.8, 4.4]}
    forecast = forecast.assign_coords(orography=height, land=land, **uneven)
    return forecast, observations.assign_coords(uneven)


#: Every option that changes how training data is gathered.
VARIANTS = {
    "default": {},
    "ln": {"model": "ln"},
    "gev": {"model": "gev"},
    "switching": {"model": "tn-ln", "threshold": 7.0},
    "regional_switching": {"model": "tn-gev", "threshold": 7.0, "pooling": "regional"},
    "control": {"groups": "control"},
    "last_runs": {"window_unit": "runs", "window": 14},
    "delay": {"obs_delay": "7h"},
    "refit": {"refit_every": "3d", "shrinkage": 5, "site_bias": True, "half_life": 10},
    "half_life": {"half_life": 10},
    "pooled_shrinkage": {"shrinkage": 10},
    "default_shrinkage": {"shrinkage": 10, "shrink_to": "default", "model": "tgev"},
    "site_bias": {"site_bias": True, "pooling": "regional", "model": "normal"},
    "labels": {"pooling": "labels", "pool_labels": "land"},
    "neighbourhood": {"pooling": "neighbourhood", "site_bias": True, "shrinkage": 5},
    "nearest": {"pooling": "nearest", "pool_size": 4},
    "clusters": {"pooling": "clusters", "pool_size": 3},
    "predictors": {
        "pooling": "regional",
        "predictors": ["orography", "neighbouring_leads", "season"],
        "spread_predictors": ["squared_mean"],
    },
    "preset": {"preset": "recommended"},
}
