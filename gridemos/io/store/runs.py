"""The model that a store holds, and what a forecast brings to it."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from gridemos.cube.axes import STATISTIC, find_axes, member_dim, warn_of_guessed_time
from gridemos.cube.cf.metadata import cases_of, finish, quantity_of
from gridemos.cube.cf.names import find_member, find_time_names
from gridemos.cube.indexing import as_indexer
from gridemos.cube.space.locations import match_locations
from gridemos.cube.time.instants import DAY, format_span, positions_in
from gridemos.errors import InputError, warn
from gridemos.fit.member_statistics import member_statistics
from gridemos.fit.windows import schedule_for, select_runs
from gridemos.io.store import retention, settings
from gridemos.io.store.catalogue import PREDICTIONS, STATISTICS, Catalogue
from gridemos.io.store.frame import Frame
from gridemos.io.store.tables import open_rows, row_times
from gridemos.model.options import FitOptions
from gridemos.model.specification import Specification, specify

_FIELD = "member_statistics"
_STATIC_PREDICTOR = "predictor_"


def _no_times() -> np.ndarray:
    return np.empty(0, "M8[ns]")


@dataclass(frozen=True, eq=False)
class Arrival:
    """A forecast as it stands to a store. Runs are named by their keys."""

    #: The runs that the store has not seen, and their statistics.
    keys: np.ndarray = field(default_factory=_no_times)
    statistics: xr.Variable | None = None
    #: The runs to issue now, and those whose predictions the caller gets.
    due: np.ndarray = field(default_factory=_no_times)
    answered: np.ndarray = field(default_factory=_no_times)
    ensemble_size: int = 0


@dataclass(frozen=True, eq=False)
class Model:
    """What is the same for every run of a store."""

    spec: Specification
    frame: Frame
    statistic_names: np.ndarray
    dtype: np.dtype
    static_predictors: dict[str, xr.Variable]

    @classmethod
    def begin(cls, forecast: xr.DataArray, options: FitOptions) -> Self:
        spec, axes = specify(forecast, **options), find_axes(forecast)
        if spec.window is None:
            raise InputError("A store needs a rolling window, not window=None. Give its length.")
        schedule_for(axes, spec, np.arange(1))  # refuses a forecast without times
        warn_of_guessed_time(axes.names)
        if axes.lead_assumed:
            warn(
                "The forecast has no lead, so this store will take it to be at most 24 h. State a "
                "longer one with .emos.set_axes(lead='48h'), and start the store again."
            )
        first = forecast.isel({axes.run: [0]}) if axes.run else forecast
        statistics = member_statistics(first.chunk(), spec).rename(forecast.name)
        frame = Frame.of(statistics)
        static = {
            name: match_locations(spec.fields[name], frame.cases, what="predictors").variable
            for name, _ in spec.predictor_units
            if _is_static(spec.fields[name], forecast)
        }
        return cls(spec, frame, statistics[STATISTIC].values, statistics.dtype, static)

    @classmethod
    def resume(
        cls, catalogue: Catalogue, forecast: xr.DataArray | None, options: FitOptions
    ) -> Self:
        table = open_rows(catalogue, STATISTICS, catalogue.kept(STATISTICS)[-1:])
        spec = Specification.from_attrs(table.attrs)
        cases = cases_of(table)
        if spec.pool_labels and (labels := cases[spec.pool_labels].variable).dtype.kind == "U":
            unlabelled = labels.astype(object).where(labels != "")  # a gap is stored as ""
            cases = cases.assign_coords({spec.pool_labels: unlabelled})
        frame = Frame(cases, catalogue.layout[STATISTICS]["key"])
        static = {
            name: _on_locations(table[_STATIC_PREDICTOR + name].variable, frame, units)
            for name, units in spec.predictor_units
            if _STATIC_PREDICTOR + name in table
        }
        spec = settings.continued(replace(spec, fields=static), frame, forecast, options)
        return cls(spec, frame, table[STATISTIC].values, table[_FIELD].dtype, {})

    def label(self, statistics: xr.Variable, keys: np.ndarray, arrival: Arrival) -> xr.DataArray:
        labelled = self.frame.label(statistics, keys)
        labelled = labelled.assign_coords({STATISTIC: self.statistic_names})
        return labelled.assign_attrs(ensemble_size=arrival.ensemble_size)

    def as_table(self, statistics: xr.Variable, arrival: Arrival) -> xr.Dataset:
        labelled = self.label(statistics, arrival.keys, arrival)
        described = (labelled.dims, labelled.data, {"long_name": "statistics of the members"})
        static = {_STATIC_PREDICTOR + n: values for n, values in self.static_predictors.items()}
        attrs = {
            "gridemos_kind": STATISTICS,
            "ensemble_size": arrival.ensemble_size,
            **quantity_of(labelled).to_attrs(),
            **self.spec.to_attrs(),
        }
        table = xr.Dataset({_FIELD: described, **static}, labelled.coords, attrs)
        return finish(table, self.frame.cases)


def _is_static(predictor: xr.DataArray, forecast: xr.DataArray) -> bool:
    names, axes = find_time_names(predictor), find_axes(forecast)
    timed = any(name and (predictor[name].ndim or names.lead) for name in names[:3])
    return not timed and not {axes.run, axes.lead, find_member(predictor)} & set(predictor.dims)


def _on_locations(values: xr.Variable, frame: Frame, units: str) -> xr.DataArray:
    coords = {n: c for n, c in frame.cases.coords.variables.items() if c.dims}
    coords = {name: c for name, c in coords.items() if set(c.dims) <= set(values.dims)}
    return xr.DataArray(values.data, coords, values.dims, attrs={"units": units} if units else {})


def stored_statistics(catalogue: Catalogue, rows: np.ndarray) -> xr.Variable:
    stored = open_rows(catalogue, STATISTICS, rows)[_FIELD]
    return xr.Variable(stored.dims, stored.data)


def receive(catalogue: Catalogue, model: Model, forecast: xr.DataArray, runs: Any) -> Arrival:
    """Sort a forecast's runs into new and known ones. Beside new runs, known ones are not read."""
    axes, size = find_axes(forecast), forecast.sizes[member_dim(forecast)]
    schedule_for(axes, model.spec, np.arange(1))  # refuses a forecast without times
    keys, known = model.frame.keys_of(axes), row_times(catalogue, STATISTICS)
    new = ~np.isin(keys, known)
    wanted = np.isin(np.arange(keys.size), select_runs(forecast, axes, runs))
    if not new.any():
        _require_unchanged(catalogue, model, forecast, keys, known)
        issued = wanted & np.isin(keys, row_times(catalogue, PREDICTIONS))
        if not issued.any():
            warn(f"The store took the runs {format_span(keys[wanted])} for training only.")
        return Arrival(answered=keys[issued], ensemble_size=size)
    late = (
        new & wanted & (keys < retention.present(known) - retention.GRACE if known.size else False)
    )
    if late.any():
        warn(
            f"No prediction is made for {late.sum()} run(s), {format_span(keys[late])}: they came "
            f"more than {retention.GRACE // DAY} days after newer ones, when their own window may "
            "have been pruned. They train later fits that reach back to them."
        )
    due = keys[new & wanted & ~late]
    positions = np.flatnonzero(new)[np.argsort(keys[new])]
    statistics = _statistics(model, forecast, positions, first=not known.size)
    return Arrival(keys[positions], statistics, due, due, size)


def _statistics(
    model: Model, forecast: xr.DataArray, positions: np.ndarray, *, first: bool = False
) -> xr.Variable:
    run = find_axes(forecast).run
    if run is not None:
        forecast = forecast.isel({run: as_indexer(positions)})
    statistics = member_statistics(forecast if first else model.frame.adopt(forecast), model.spec)
    return model.frame.arrange(statistics).astype(model.dtype, copy=False)


def _require_unchanged(
    catalogue: Catalogue, model: Model, forecast: xr.DataArray, keys: np.ndarray, known: np.ndarray
) -> None:
    rows = positions_in(known, keys)
    positions = np.flatnonzero(np.isin(rows, catalogue.kept(STATISTICS)))
    if not positions.size:
        return
    given = _statistics(model, forecast, positions)
    stored = stored_statistics(catalogue, rows[positions])
    # Members in another order, or in other units, differ by rounding.
    same = given.copy(data=np.isclose(given.data, stored.data, 1e-4, 1e-6, equal_nan=True))
    unchanged = same.all([dim for dim in same.dims if dim != model.frame.run]).values
    if not unchanged.all():
        raise InputError(
            f"The store already holds the run {format_span(keys[positions[~unchanged]])}, with "
            "other values, and an issued forecast is never rewritten. Leave the run out; "
            "predict() calibrates it with the store's coefficients without storing it."
        )
