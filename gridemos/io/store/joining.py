"""New stations and leads join a store, with their history missing."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gridemos.cube.axes import STATISTIC
from gridemos.cube.description import Description
from gridemos.cube.space.locations import match_locations
from gridemos.cube.space.positions import is_grid, is_stations
from gridemos.cube.space.station_matching import few, new_stations, stations_of
from gridemos.errors import InputError, Option, warn
from gridemos.io.store.contents import STATISTICS, Contents, row_times
from gridemos.io.store.run_template import RunTemplate, in_words
from gridemos.io.store.stored_model import STATIC_PREDICTOR, StoredModel
from gridemos.io.store.transaction import Transaction
from gridemos.io.writing.cf_attributes import conform
from gridemos.io.writing.encoding import encode
from gridemos.model.options import FitOptions

# The flag of a case before its station or lead joined: the first of these that the variable has.
_FLAGS_OF_NO_HISTORY = ("forecast_missing", "too_few_cases", "unknown")


def join(change: Transaction, model: StoredModel, given: Description, options: FitOptions) -> bool:
    """Widen every table by the stations and leads that new runs bring. True if there are any."""
    template = model.template
    new_leads = np.flatnonzero(~np.isin(given.axes.leads, template.axes.leads))
    if np.isin(template.keys_of(given.axes), row_times(change.contents, STATISTICS)).all():
        if new_leads.size:
            raise template.refusal_of_leads(given.axes, "Leads join only with a new run")
        return False
    if new_leads.size:
        _join_leads(change, model, given, new_leads)
    return _join_stations(change, model, given, options) or bool(new_leads.size)


def _join_leads(
    change: Transaction, model: StoredModel, given: Description, new: np.ndarray
) -> None:
    template = model.template
    try:
        if model.spec.predictor_leads:
            raise InputError("Its model learns from neighbouring leads, which would change")
        if template.axes.lead is None:
            raise InputError("It has no dimension of leads")
        own = _template_of(given)
        added = RunTemplate(own.cases.isel({own.axes.lead: new}), own.key)
        _widen(change, template, template.axes.lead, added, str(own.axes.lead), {})
    except InputError as error:
        raise template.refusal_of_leads(given.axes, error.parts) from None
    outlook = ", so they get no prediction until their window holds enough cases"
    warn(
        f"The leads {in_words(given.axes.leads[new])} have joined the store. They have no "
        f"history{'' if model.spec.estimator else outlook}."
    )


def _join_stations(
    change: Transaction, model: StoredModel, given: Description, options: FitOptions
) -> bool:
    cases, dims, own_dims = model.template.cases, model.template.axes.location, given.axes.location
    if not (len(dims) == len(own_dims) == 1 and is_stations(cases) and is_stations(given.cases)):
        offered = math.prod(given.cases.sizes[dim] for dim in own_dims)
        held = math.prod(cases.sizes[dim] for dim in dims)
        if offered > held and not is_grid(cases):  # another grid is refused later
            warn(
                f"The forecast has {offered} locations and the store {held}; the new ones get no "
                "prediction. To add locations, seed a new store with the archive."
            )
        return False
    (dim,), (own_dim,) = dims, own_dims
    stored, offered_stations = stations_of(cases, dims), stations_of(given.cases, own_dims)
    new = new_stations(stored, offered_stations, "store")
    # A forecast of other stations alone is refused later.
    if new.size in (0, offered_stations.size):
        return False
    labels = offered_stations.labels
    names = few([labels[row] for row in new])
    own = _template_of(given)
    added = own.cases.isel({own_dim: new})
    if stored.counter and (own_dim not in added.coords or added[own_dim].isin(cases[dim]).any()):
        added = added.assign_coords({own_dim: stored.counter[1].max() + 1 + np.arange(new.size)})
    try:
        fields = _static_fields(change.contents, model, added, options)
        _widen(change, model.template, dim, RunTemplate(added, own.key), own_dim, fields)
    except InputError as error:
        warn(f"{new.size} new station(s) get no prediction: {names}. ", error.parts, ".")
        return False
    outlook = (
        "their predictions rest on the other stations until they have observations of their own"
        if model.spec.estimator
        else "a local fit gives them no prediction until their window holds enough cases"
    )
    warn(
        f"{new.size} station(s) have joined the store: {names}. They have no history, so {outlook}."
    )
    return True


def _template_of(given: Description) -> RunTemplate:
    return RunTemplate.of(given.cases.expand_dims(STATISTIC))


def _static_fields(
    contents: Contents, model: StoredModel, added: xr.DataArray, options: FitOptions
) -> dict[str, xr.Variable]:
    """The predictors and pool labels that the store keeps, at the added stations."""
    stored = contents.arrays(STATISTICS)
    wanted: dict[str, tuple[str, Any]] = {
        STATIC_PREDICTOR + name: ("predictors", model.spec.fields[name])
        for name, _ in model.spec.predictor_units
        if STATIC_PREDICTOR + name in stored
    }
    if (name := model.spec.pool_labels) and name not in added.coords:
        wanted[name] = ("pool_labels", options.get("pool_labels"))
    fields = {}
    for name, (option, field) in wanted.items():
        remedy = InputError("For them to join, give ", Option(option), " that cover them")
        if not isinstance(field, xr.DataArray):
            raise remedy
        try:
            fields[name] = match_locations(field, added, what=option.replace("_", " ")).variable
        except InputError:
            raise remedy from None
    return fields


def _widen(
    change: Transaction,
    template: RunTemplate,
    dim: str,
    added: RunTemplate,
    own_dim: str,
    fields: Mapping[str, xr.Variable],
) -> None:
    """Add the cases ``added`` along ``dim``, which they call ``own_dim``, or change nothing."""
    contents, count = change.contents, added.cases.sizes[own_dim]
    additions = []
    for table in contents.tables:
        keys = row_times(contents, table)
        shape = tuple((dict(added.cases.sizes) | {added.run: keys.size}).values())
        blank = xr.Variable(added.cases.dims, np.broadcast_to(np.float32(0), shape))
        labels = xr.Dataset(fields, added.label(blank, keys).coords)
        encoded, _ = encode(conform(labels), coarsest="seconds")
        renamed = {own_dim: dim, added.run: contents.row_dimension(table)}
        for name, files in contents.arrays(table).items():
            dims = contents.dims(table, name)
            if dim not in dims:
                continue
            attrs, dtype = contents.attrs(f"{table}/{name}"), np.dtype(files.dtype)
            if contents.is_label(table, name):
                label = encoded.get(own_dim if name == dim else name)
                values = _as_stored(name, label, renamed, dtype, attrs)
            else:
                sizes = dict(zip(dims, files.shape, strict=True)) | {dim: count}
                values = np.broadcast_to(_no_history(dtype, attrs), tuple(sizes.values()))
            additions.append((table, name, dims.index(dim), values))
    record = {
        "dimension": dim,
        "size": template.cases.sizes[dim],
        "runs": contents.length(STATISTICS),
    }
    contents.documents[".zattrs"]["joined"] = [*contents.joined, record]
    for addition in additions:
        change.widen(*addition)


def _as_stored(
    name: str,
    label: xr.Variable | None,
    renamed: Mapping[str, str],
    dtype: np.dtype,
    attrs: Mapping[str, Any],
) -> np.ndarray:
    """New labels in the order and type of the stored ones, which have the attributes ``attrs``."""
    unlike = InputError(
        f"To join, they need the coordinate {name!r}, of the type and units of the store's"
    )
    if label is None or label.attrs.get("units", attrs.get("units")) != attrs.get("units"):
        raise unlike
    dims = [renamed.get(str(dim), dim) for dim in label.dims]
    if set(dims) != set(attrs["_ARRAY_DIMENSIONS"]):
        raise unlike
    values = xr.Variable(dims, label.values).transpose(*attrs["_ARRAY_DIMENSIONS"]).values
    try:
        # Text keeps its own length, and the stored text grows to that if it must.
        cast = values.astype(dtype.kind if dtype.kind in "SU" else dtype)
        exact = dtype.kind not in "iu" or np.array_equal(cast, values.astype("f8"))
    except (ValueError, OverflowError):
        exact = False
    if not exact:
        raise unlike
    return cast


def _no_history(dtype: np.dtype, attrs: Mapping[str, Any]) -> np.ndarray:
    """What a hindcast gives for a case that has no forecast and no training cases."""
    flags = dict(
        zip(attrs.get("flag_meanings", "").split(), attrs.get("flag_values", ()), strict=True)
    )
    flag = next((flags[meaning] for meaning in _FLAGS_OF_NO_HISTORY if meaning in flags), 0)
    return np.array(np.nan if dtype.kind == "f" else flag, dtype)
