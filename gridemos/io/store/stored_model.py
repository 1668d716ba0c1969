"""The model that a store was started with, which the options of later updates must match."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from gridemos.cube.axes import STATISTIC, Axes, warn_of_guessed_time
from gridemos.cube.cf.metadata import cases_of, finish, quantity_of
from gridemos.cube.cf.names import find_time_names
from gridemos.cube.description import Description
from gridemos.cube.pairing import time_dependence
from gridemos.cube.remedies import by_set_axes
from gridemos.cube.space.locations import match_locations
from gridemos.cube.time.instants import as_instants, format_duration, parse_duration
from gridemos.cube.time.late_observations import REPORT_DELAY, known_after, waiting
from gridemos.errors import InputError, Option, warn
from gridemos.fit.member_statistics import member_statistics
from gridemos.fit.windows import schedule_for
from gridemos.io.store.contents import STATISTICS, Contents, open_rows
from gridemos.io.store.run_template import RunTemplate
from gridemos.model.groups import resolve_groups
from gridemos.model.options import DEFAULTS, FitOptions
from gridemos.model.predictors import resolve_predictors
from gridemos.model.presets import ADAPTIVE_MODELS, apply_preset
from gridemos.model.specification import Specification
from gridemos.model.specify import specify

STATISTICS_FIELD = "member_statistics"
STATIC_PREDICTOR = "predictor_"
_PREDICTOR_OPTIONS = ("predictors", "spread_predictors")
# None asks gridemos to choose these, so it agrees with whatever the store chose.
_CHOSEN_IF_NONE = ("pool_size", "shrink_to")


@dataclass(frozen=True, eq=False)
class StoredModel:
    """What is the same for every run of a store: the specification, cases and static predictors."""

    spec: Specification
    template: RunTemplate
    statistic_names: np.ndarray
    dtype: np.dtype
    static_predictors: dict[str, xr.Variable]

    @classmethod
    def start(cls, forecast: xr.DataArray, axes: Axes, options: FitOptions) -> Self:
        """The model of a new store."""
        spec = specify(forecast, **options)
        if spec.static:
            raise InputError(
                "A store needs a rolling window, not ", Option("window", None), ". Give its length."
            )
        schedule_for(axes, spec, np.arange(1))  # refuses a forecast without times
        warn_of_guessed_time(axes.names)
        if axes.lead_assumed:
            warn(
                "The forecast has no lead, so this store will take it to be at most 24 h. State a "
                "longer one with ",
                by_set_axes(lead="48h"),
                ", and start the store again.",
            )
        first = forecast.isel({axes.run: [0]}) if axes.run else forecast
        statistics = member_statistics(first.chunk(), spec).rename(forecast.name)
        template = RunTemplate.of(statistics)
        static = {
            name: match_locations(spec.fields[name], template.cases, what="predictors").variable
            for name, _ in spec.predictor_units
            if time_dependence(spec.fields[name], axes) == "static"
            and not (spec.estimator and _is_for_a_later_time(spec.fields[name], axes))
        }
        return cls(spec, template, statistics[STATISTIC].values, statistics.dtype, static)

    @classmethod
    def read(cls, contents: Contents, given: Description | None, options: FitOptions) -> Self:
        """The model of an existing store."""
        table = open_rows(contents, STATISTICS, contents.kept(STATISTICS)[-1:])
        spec = Specification.from_attrs(table.attrs)
        if given is not None:
            schedule_for(given.axes, spec, np.arange(1))  # refuses a forecast without times
        cases = cases_of(table)
        if spec.pool_labels and (labels := cases[spec.pool_labels].variable).dtype.kind == "U":
            unlabelled = labels.astype(object).where(labels != "")  # no label is stored as ""
            cases = cases.assign_coords({spec.pool_labels: unlabelled})
        template = RunTemplate(cases, contents.layout[STATISTICS]["key"])
        static = {
            name: _on_locations(table[STATIC_PREDICTOR + name].variable, template, units)
            for name, units in spec.predictor_units
            if STATIC_PREDICTOR + name in table
        }
        spec = _with_options(replace(spec, fields=static), template, given, options)
        return cls(spec, template, table[STATISTIC].values, table[STATISTICS_FIELD].dtype, {})

    def label(self, statistics: xr.Variable, keys: np.ndarray, ensemble_size: int) -> xr.DataArray:
        """The statistics of the runs ``keys``, labelled as `member_statistics` labels them."""
        labelled = self.template.label(statistics, keys)
        labelled = labelled.assign_coords({STATISTIC: self.statistic_names})
        return labelled.assign_attrs(ensemble_size=ensemble_size)

    def as_table(self, labelled: xr.DataArray) -> xr.Dataset:
        """Labelled statistics as rows of their table, which also records the model."""
        described = (labelled.dims, labelled.data, {"long_name": "statistics of the members"})
        static = {STATIC_PREDICTOR + n: values for n, values in self.static_predictors.items()}
        attrs = {
            "gridemos_kind": STATISTICS,
            "ensemble_size": labelled.attrs["ensemble_size"],
            **quantity_of(labelled).to_attrs(),
            **self.spec.to_attrs(),
        }
        table = xr.Dataset({STATISTICS_FIELD: described, **static}, labelled.coords, attrs)
        return finish(table, self.template.cases)


def _is_for_a_later_time(field: xr.DataArray, axes: Axes) -> bool:
    """Whether a field's one date is a valid time after the issue, as no static field's would be."""
    valid = find_time_names(field).valid
    later = axes.valid_time[axes.valid_time > axes.issue_time]
    return bool(valid and np.isin(as_instants(field[valid])[0], later).any())


def waiting_for_reports(
    contents: Contents, observations: xr.DataArray | None, options: FitOptions
) -> FitOptions:
    """Lengthen the store's ``obs_delay`` for good once reports come after their hour.

    Those stay in the store, so later updates must wait for them too. Gives the options to use.
    """
    attrs = contents.documents[".zattrs"]
    earlier = parse_duration(attrs.get(REPORT_DELAY, 0), option=REPORT_DELAY)
    delay = max(earlier, known_after(observations))
    if delay > earlier:
        attrs[REPORT_DELAY] = format_duration(delay)
    if STATISTICS not in contents:
        return waiting(options, delay)
    contents.attrs(STATISTICS).update(waiting(contents.attrs(STATISTICS), delay))
    return waiting(options, delay) if "obs_delay" in options else options


def _on_locations(values: xr.Variable, template: RunTemplate, units: str) -> xr.DataArray:
    coords = {n: c for n, c in template.cases.coords.variables.items() if c.dims}
    coords = {name: c for name, c in coords.items() if set(c.dims) <= set(values.dims)}
    return xr.DataArray(values.data, coords, values.dims, attrs={"units": units} if units else {})


def stored_statistics(contents: Contents, rows: np.ndarray) -> xr.Variable:
    stored = open_rows(contents, STATISTICS, rows)[STATISTICS_FIELD]
    return xr.Variable(stored.dims, stored.data)


def _with_options(
    stored: Specification, template: RunTemplate, given: Description | None, options: FitOptions
) -> Specification:
    """The store's model with today's predictor fields. Options that differ are refused."""
    for name in options.keys() - DEFAULTS.keys():
        raise TypeError(f"Unknown option {name!r}. The options are {list(DEFAULTS)}.")
    # What "auto" stands for may change between releases, and a store keeps what it began with.
    as_begun = stored.adaptive and options.get("preset") == "auto"
    if stored.network and not stored.blended and options.get("preset") == "auto":
        as_begun = stored.model not in ADAPTIVE_MODELS
        if not as_begun:
            raise InputError(
                ("The store's network was started without ", Option("preset", "auto")),
                ". Leave it out to carry on, or start a new store.",
            )
    asked: dict[str, Any] = dict(
        options if as_begun else apply_preset(template.cases, template.axes, options)
    )
    held: dict[str, Any] = dict(stored.to_options())
    held.setdefault("window", None)
    held.pop("preset", None)
    differing = [
        ("; ", Option(name, _shown(asked[name])), f" where the store has {_shown(held[name])!r}")
        for name in held
        if name in asked and not _agrees(name, asked[name], stored, template, given)
    ]
    if differing:
        raise InputError(
            "The options differ from the store's: ",
            differing[0][1:],
            *differing[1:],
            ". Leave them out to carry on, or start a new store.",
        )
    for name in _PREDICTOR_OPTIONS:
        stored = stored.with_fields(asked.get(name))
    return stored


def _agrees(
    name: str,
    value: Any,
    stored: Specification,
    template: RunTemplate,
    given: Description | None,
) -> bool:
    held = getattr(stored, name)
    if name in _PREDICTOR_OPTIONS:
        # A model that selects among fields can do without some for a day, and ignores new ones.
        return bool(stored.estimator) or resolve_predictors(value, name)[0] == held
    if name == "groups" and not isinstance(value, str):
        if not stored.member_labels:
            return False
        trained = xr.DataArray(list(stored.member_labels), name="member")
        members = trained if given is None or given.members is None else given.members
        _, labels, groups = resolve_groups(value, members)
        known = set(zip(stored.member_labels, stored.member_groups, strict=True))
        return set(zip(labels, groups, strict=True)) <= known
    if name == "pool_labels" and isinstance(value, xr.DataArray):
        if held is None:
            return False
        labels_given = match_locations(value, template.cases, what="pool labels").variable
        return labels_given.broadcast_equals(template.cases[held].variable)
    if name == "groups":
        return value == held
    return (value is None and name in _CHOSEN_IF_NONE) or stored.has(name, value)


class _Unquoted(str):
    __repr__ = str.__str__


def _shown(value: Any) -> Any:
    """An option's value in a form that is short enough for a message."""
    if isinstance(value, np.timedelta64):
        return format_duration(value)
    if isinstance(value, xr.DataArray):
        return _Unquoted(f"<the field {value.name!r}>")
    if isinstance(value, list | tuple):
        return [_shown(item) for item in value]
    if isinstance(value, dict):
        return {key: _shown(item) for key, item in value.items()}
    return value
