"""Further terms in the links: built-in ones, and the user's own fields."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gridemos.core.statistics import reduce_members
from gridemos.cube.axes import Axes, find_axes, require_unique
from gridemos.cube.cf.bounds import fold_bounds
from gridemos.cube.cf.names import find_member, find_time_names
from gridemos.cube.cf.quantities import Kind, candidates
from gridemos.cube.cf.units import convert, same_units
from gridemos.cube.cf.valid_range import (
    HIGHEST_NEGATIVE_CODE,
    is_code,
    largest_magnitude,
    without_negative_codes,
)
from gridemos.cube.description import Description
from gridemos.cube.indexing import take_blocks
from gridemos.cube.layout import from_canonical
from gridemos.cube.pairing import align_with_cases
from gridemos.cube.time.instants import DAY, STANDARD_CALENDAR, format_duration, positions_in
from gridemos.errors import Either, InputError, Option, warn
from gridemos.model.field_names import PREFIX, by_level, usable_name
from gridemos.model.options import Predictors

_YEAR_DAYS = {STANDARD_CALENDAR: 365.2425, "julian": 365.25, "360_day": 360, "all_leap": 366}
_LEAD_STEPS = (-3, -2, -1, 1, 2, 3)
_LEAD_TERMS = tuple(f"lead_{'minus' if step < 0 else 'plus'}_{abs(step)}" for step in _LEAD_STEPS)


@dataclass(frozen=True)
class _BuiltIn:
    option: str
    terms: tuple[str, ...]
    #: The terms have the forecast's units to this power.
    power: int
    #: (ensemble mean, axes, the leads trained with) -> one variable a term
    make: Callable[[xr.Variable, Axes, tuple[int, ...]], list[xr.Variable]]


def year_days(calendar: str) -> float:
    return _YEAR_DAYS.get(calendar, 365)


def has_neighbouring_leads(axes: Axes) -> bool:
    """Whether each run has several leads.

    In a cube indexed by valid time the next lead is another run's, which may not be issued yet.
    """
    return axes.leads.size > 1 and bool((axes.issue_time == axes.issue_time[:, :1]).all())


def _neighbouring_leads(
    mean: xr.Variable, axes: Axes, trained: tuple[int, ...]
) -> list[xr.Variable]:
    """The same run's mean at the leads around this one, less its own; 0 where there is none."""
    if not has_neighbouring_leads(axes):
        raise InputError(
            "The model uses 'neighbouring_leads', so it needs a cube with several leads, indexed "
            "by issue time. Give it all leads and select afterwards, or fit without them."
        )
    leads = np.array(trained, "m8[s]").astype("m8[ns]")
    rank = positions_in(leads, axes.leads)
    terms = []
    for step in _LEAD_STEPS:
        # A lead that was not trained has no coefficients either, so it needs no neighbours.
        exists = (rank >= 0) & (rank + step >= 0) & (rank + step < leads.size)
        wanted = np.where(exists, leads[(rank + step) % leads.size], axes.leads)
        index = positions_in(axes.leads, wanted)
        if (index < 0).any():
            raise InputError(
                f"The model uses neighbouring leads, and the forecast lacks "
                f"{[format_duration(lead) for lead in wanted[index < 0]]}. Give it all the leads "
                f"that were trained, and select afterwards."
            )
        axis = mean.dims.index(axes.lead)
        chunks = (mean.chunks[axis],) if mean.chunks else None
        neighbour = mean.copy(data=take_blocks(mean.data, index, chunks, axis=axis))
        terms.append((neighbour - mean).fillna(0))
    return terms


def _season(mean: xr.Variable, axes: Axes, trained: tuple[int, ...]) -> list[xr.Variable]:
    if not axes.timed:
        raise InputError("The predictor 'season' needs a forecast with dates.")
    days = (axes.valid_time - np.datetime64("1970-01-01")) / DAY
    angle = 2 * np.pi * days / year_days(axes.calendar)
    space = (*axes.extra, *axes.location)
    angle = angle.reshape(angle.shape + (1,) * len(space))
    return [from_canonical(wave(angle), axes).squeeze(space) for wave in (np.sin, np.cos)]


_BUILT_IN = {
    "neighbouring_leads": _BuiltIn("predictors", _LEAD_TERMS, 1, _neighbouring_leads),
    "season": _BuiltIn("predictors", ("season_sine", "season_cosine"), 0, _season),
    "mean": _BuiltIn("spread_predictors", ("mean",), 1, lambda mean, *_: [abs(mean)]),
    "squared_mean": _BuiltIn(
        "spread_predictors", ("squared_mean",), 2, lambda mean, *_: [mean * mean]
    ),
}
BUILT_IN_NAMES = tuple(_BUILT_IN)
#: The power of the forecast's units that each built-in term has.
TERM_POWERS = {term: built_in.power for built_in in _BUILT_IN.values() for term in built_in.terms}


def term_names(predictors: tuple[str, ...]) -> tuple[str, ...]:
    """The terms, one a coefficient, that the named predictors add to a link."""
    return tuple(
        term
        for name in predictors
        for term in (_BUILT_IN[name].terms if name in _BUILT_IN else (name,))
    )


def known_deviation(term: str) -> float:
    """How much a term varies in the long run, where a short window would not show it."""
    return 0.5**0.5 if term in _BUILT_IN["season"].terms else 0.0


def resolve_predictors(
    given: Predictors,
    option: str = "predictors",
    forecast: xr.DataArray | None = None,
    *,
    levels_of: Callable[[str, xr.DataArray], list[str]] | None = None,
) -> tuple[tuple[str, ...], dict[str, xr.DataArray]]:
    """The predictors' names, and the data of those that are not built in.

    A model that selects among fields takes them as they come. It gives ``levels_of``, which names
    the dimensions to split a field along, and its fields get usable names.
    """
    if given is None:
        return (), {}
    if isinstance(given, xr.Dataset):  # without its bounds, grid mapping and text
        arrays = fold_bounds(given).data_vars.items()
        given = {str(n): field for n, field in arrays if field.ndim and field.dtype.kind in "biuf"}
    items: list[tuple[str, Any]]
    if isinstance(given, Mapping):
        items = list(given.items())  # type: ignore[arg-type]
    else:
        single = isinstance(given, str | xr.DataArray) or not isinstance(given, Iterable)
        listed = [given] if single else list(given)
        items = [(x.name, x) if isinstance(x, xr.DataArray) else (x, None) for x in listed]  # type: ignore[misc]
    if levels_of:
        if forecast is None:  # a trained model knows its terms, and needs only data
            items = [(name, data) for name, data in items if data is not None]
        items = [each for item in items for each in _as_they_come(*item, levels_of)]
    names = tuple(name for name, _ in items)
    fields = {}
    for name, data in items:
        usable = isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)
        if not usable or names.count(name) > 1:
            raise InputError(
                f"Each of the {option} needs its own name of letters, digits and underscores; "
                f"found {list(map(str, names))}. Name them as in ",
                _as_field(option, "height"),
            )
        if data is not None:
            if name in _BUILT_IN or name in TERM_POWERS or not isinstance(data, xr.DataArray):
                raise InputError(
                    f"The field {name!r} must be a DataArray, under a name that no built-in "
                    f"predictor has ({list(_BUILT_IN)})."
                )
            fields[name] = data
        elif forecast is not None and not (name in _BUILT_IN and _BUILT_IN[name].option == option):
            fields[name] = _coordinate(forecast, name, option)
    return names, fields


def _as_they_come(
    name: Any, data: Any, levels_of: Callable[[str, xr.DataArray], list[str]]
) -> list[tuple[str, Any]]:
    if not (isinstance(name, str) and isinstance(data, xr.DataArray)):
        return [(name, data)]
    levels = by_level(name, data, levels_of(usable_name(name), data))
    return [(usable_name(label), field) for label, field in levels]


def _coordinate(forecast: xr.DataArray, name: str, option: str) -> xr.DataArray:
    if name in _BUILT_IN or name not in forecast.coords or forecast[name].dtype.kind not in "biuf":
        built_in = [key for key, value in _BUILT_IN.items() if value.option == option]
        raise InputError(
            f"{name!r} is neither a numeric coordinate of the forecast",
            Either("", ", a variable of its files,"),
            f" nor one of the built-in {option} {built_in}. Pass its data, as in ",
            _as_field("predictors", name),
        )
    return forecast[name]


def _as_field(option: str, name: str) -> Either:
    return Either(f"{option}={{{name!r}: field}}.", (Option(option, f"{name}=FILE"), "."))


def predictor_terms(
    names: tuple[str, ...],
    mean: xr.Variable,
    description: Description,
    *,
    fields: Mapping[str, xr.DataArray],
    units: Mapping[str, str],
    trained_leads: tuple[int, ...],
) -> list[xr.Variable]:
    """The values of ``term_names(names)``, each on some dimensions of the ensemble ``mean``."""
    terms, axes = [], description.axes
    for name in names:
        if name in _BUILT_IN:
            terms += _BUILT_IN[name].make(mean, axes, trained_leads)
            continue
        data = (
            fields[name] if name in fields else _coordinate(description.cases, name, "predictors")
        )
        _require_known_at_issue_time(name, data, axes)
        data = _without_missing_value_codes(data)
        data = convert(data, units[name]) if units[name] else data
        member = find_member(data)
        if member in data.dims:
            data = data.mean(member, keep_attrs=True)
        terms.append(
            align_with_cases(data, description, what=f"predictor {name!r}", static=True)[0]
        )
    return terms


def has_members(field: xr.DataArray) -> bool:
    return field.sizes.get(find_member(field), 0) > 1


def field_terms(
    name: str, field: xr.DataArray | None, units: str, description: Description, power: float | None
) -> tuple[xr.Variable, xr.Variable]:
    """The mean and the sd of a field for the adaptive model; NaN wherever it is missing.

    A field in the units of the forecast is raised to the model's ``power``, as the members are,
    unless it is named as a wind component or another quantity of either sign.
    """
    missing = xr.Variable((), np.nan)
    if field is None and name not in description.cases.coords:
        warn(
            f"The predictor {name!r} was not given, so it was taken to have its usual value. ",
            ("Pass it with each run, in ", Option("predictors"), "."),
        )
        return missing, missing
    data = description.cases[name] if field is None else field
    _require_known_at_issue_time(name, data, description.axes)
    member, largest, own_units = (
        find_member(data),
        largest_magnitude(data),
        description.quantity.units,
    )
    # Only the name may decide, for today's field need not have the attributes of the archive's.
    known = candidates(name.removeprefix(PREFIX), None, None)
    signed = any(row.kind is Kind.UNBOUNDED for row in known[:1])
    is_raised = power and units and own_units and same_units(units, own_units) and not signed
    if member not in data.dims or is_raised or data.attrs.get("units", "") != units:
        # Otherwise the reduction of the members leaves the codes out, without a copy.
        if data.dtype.kind in "iuf":
            data = xr.apply_ufunc(
                partial(_real_values, name=name, largest=largest),
                data,
                dask="parallelized",
                output_dtypes=[np.result_type(data.dtype, "f4")],
                keep_attrs=True,
            )
        largest = np.inf
        data = convert(data.rename(data.name or name), units) if units else data
    if is_raised:
        data = data.copy(deep=False, data=np.sign(data.data) * abs(data.data) ** power)
    # A run may lack the field. An archive that lacks it throughout is a mistake.
    several = len(description.axes.issue_time) > 1

    def aligned(values: xr.DataArray, *, warns: bool = True) -> xr.Variable:
        what = f"predictor {name!r}"
        variable, overlap = align_with_cases(
            values, description, what=what, static=True, require_overlap=several
        )
        if warns and not overlap.any():
            warn(
                f"The {what} has no values for this run, so it was taken to have its usual "
                "value. Check that it is of the same run as the forecast."
            )
        return variable

    if member not in data.dims:
        return aligned(data), missing
    mean, sd = xr.apply_ufunc(
        partial(_mean_and_sd, name=name, largest=largest),
        data.chunk({member: -1}) if data.chunks else data,
        input_core_dims=[[member]],
        output_core_dims=[[], []],
        dask="parallelized",
        output_dtypes=["f4" if data.dtype == "f4" else "f8"] * 2,
        keep_attrs=True,
    )
    return aligned(mean), aligned(sd, warns=False)


def _real_values(values: np.ndarray, name: str, largest: float) -> np.ndarray:
    values = np.asarray(values, np.result_type(values, "f4"))
    if (beyond := abs(values) > largest).any():
        if not is_code(values[beyond]).all():
            warn(
                f"The predictor {name!r} has values beyond ±{largest:g}, which are impossible for "
                "its name and units and count as missing. If it was derived from another field, "
                "as a square is, correct or remove the attributes that it has kept."
            )
        values = np.where(beyond, np.nan, values)
    return without_negative_codes(values)


def _mean_and_sd(members: np.ndarray, name: str, largest: float) -> tuple[np.ndarray, np.ndarray]:
    groups, refused = np.zeros(members.shape[-1], int), []
    mean, variance = reduce_members(
        members,
        -1,
        groups,
        1,
        valid_range=(-largest, largest),
        if_refused=lambda: refused.append(1),
    )
    # No member lies further below the mean, which spares most fields a search for codes.
    lowest = mean - np.sqrt(np.nan_to_num(variance) * members.shape[-1])
    if refused or (lowest < HIGHEST_NEGATIVE_CODE + 1).any():
        mean, variance = reduce_members(_real_values(members, name, largest), -1, groups, 1)
    return mean, np.sqrt(variance)


def _without_missing_value_codes(field: xr.DataArray) -> xr.DataArray:
    """Only the magnitude is judged: a predictor may be a difference or a spread of its quantity."""
    if field.dtype.kind not in "iuf":
        return field
    kept = field.variable.where(abs(field.variable) <= largest_magnitude(field))
    return field.copy(deep=False, data=kept.data)


def _require_known_at_issue_time(name: str, field: xr.DataArray, axes: Axes) -> None:
    """Refuse another forecast that meets the cases by valid time but was issued after them."""
    names = find_time_names(field)
    if not axes.timed or sum(map(bool, names[:3])) < 2:
        return
    own = find_axes(field)
    if own.run and own.lead:
        return
    require_unique(own.valid_time.ravel(), f"in the predictor {name!r}", own.run or own.lead)
    rows = positions_in(own.valid_time.ravel(), axes.valid_time)
    late = (rows >= 0) & (own.issue_time.ravel()[rows] > axes.issue_time)
    if late.any():
        raise InputError(
            f"The predictor {name!r} was issued after the runs that would use it: it has the lead "
            f"{format_duration(own.lead_time.ravel()[rows][late][0])} where they have "
            f"{format_duration(axes.lead_time[late][0])}. Give it the forecast's leads, or drop "
            f"{[coord for coord in names[:3] if coord]} from it if it is static."
        )
