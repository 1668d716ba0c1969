"""Synthetic values that each stand for a range of time."""

import numpy as np
import xarray as xr

from gridemos.cube.cf.bounds import fold_bounds, unfold_bounds

RUN, LEAD = "forecast_reference_time", "forecast_period"
HOUR = np.timedelta64(1, "h").astype("m8[ns]")


def with_bounds(array, name, starts, ends, label=1.0):
    """``array`` with these bounds on ``name``, labelled at the share ``label`` of each period."""
    labels = (array[name].dims, starts + (ends - starts) * label, {"bounds": "edges"})
    stale = [key for key in array.coords if "bnds" in key or "edges" in key]
    dataset = array.drop_vars(stale).assign_coords({name: labels}).to_dataset(name="values")
    dataset["edges"] = ((*array[name].dims, "nv"), np.stack([starts, ends], axis=-1))
    return fold_bounds(dataset)["values"].rename(array.name)


def by_range(ranges, values, method, name=None, **attrs):
    """One run, with its ranges in hours of lead."""
    starts, ends = np.array(ranges).T * HOUR
    coords = {LEAD: ends, RUN: np.datetime64("2024-01-01", "ns")}
    attrs["cell_methods"] = f"time: {method}"
    array = xr.DataArray(np.array(values, float), coords, LEAD, name, attrs)
    return with_bounds(array, LEAD, starts, ends)


def ranges_of(array):
    bounds = unfold_bounds(array.to_dataset(name="values"))[array[LEAD].attrs["bounds"]]
    return [tuple(each) for each in (bounds / HOUR).values.tolist()]
