"""Whether two arrays hold the same thing: the same quantity, at one level, over one period."""

import numpy as np
import xarray as xr

from gridemos.cube.cf.metadata import Quantity
from gridemos.cube.cf.names import Labelled, find_time_names, read_labels
from gridemos.cube.cf.quantities import Kind, extreme_in_names, height_in_names, pressure_in_names
from gridemos.cube.cf.units import conversion, stated
from gridemos.cube.description import Description, Meaning
from gridemos.cube.remedies import DEACCUMULATE, OVER_PERIOD, by_over_period, by_xarray
from gridemos.cube.time.instants import as_durations
from gridemos.cube.time.periods import HOUR, Period, in_words
from gridemos.cube.time.series import usual_step
from gridemos.errors import Either, InputError, Message, Option, warn


def check_observations(observed: xr.DataArray, meaning: Meaning, like: Description) -> None:
    """Warn, or refuse, where observations of this ``meaning`` are not what ``like`` forecasts."""
    for quantity in (like.quantity, meaning.quantity):
        quantity.refuse_direction("fitted or scored")
    compare_quantities(meaning, like, "observations")
    for side, period in (("observations", meaning.period), ("forecast", like.period)):
        if period.doubt:
            warn(f"The time bounds of the {side} {period.doubt}.")
    _check_paired_periods(observed, meaning.period, like)


def warn_if_different(own: Meaning, forecast: Meaning, what: str, labels: Labelled) -> None:
    """Warn where ``what``, such as coefficients, was made for another thing than ``forecast``.

    ``labels`` has the leads that it was made for.
    """
    compare_quantities(own, forecast, what)
    a, b = own.period, forecast.period
    if shared := a.by_lead.keys() & b.by_lead.keys():
        other_length = any(a.by_lead[lead] != b.by_lead[lead] for lead in shared)
    else:
        other_length = bool(a.lengths and b.lengths) and not b.lengths <= a.lengths
    unforeseen = b.matters and not a.matters and not _could_stand_for(own, labels, b)
    if other_length or _other_method(a, b) or (a.matters and b.silent) or unforeseen:
        warn(
            f"Different periods: the forecast holds {b}, the {what} {a}. They are used together "
            "all the same."
        )


def _could_stand_for(own: Meaning, labels: Labelled, period: Period) -> bool:
    """Whether the names and leads of a result that states no period fit ``period``.

    The first release stored no bounds, and no method for GRIB, so silence alone is no difference.
    """
    named = extreme_in_names(own.quantity.name, own.quantity.long_name)
    implied = own.period.method or own.period.natural_method or named
    if implied != (period.method or period.natural_method or named):
        return False
    lead = find_time_names(labels).lead
    steps = np.diff(np.unique(as_durations(labels[lead]).astype("i8"))) if lead else np.zeros(0)
    return not steps.size or max(period.lengths, default=0) <= steps.max()


def check_trained_period(trained: Period, given: Period) -> None:
    """Refuse coefficients that were trained on another result of ``over_period``."""
    if (trained.aggregated or given.aggregated) and not trained.is_like(given):
        raise InputError(
            f"The coefficients were trained on {trained} and the forecast holds {given}. Apply ",
            Either(".emos.over_period(...)", Option("period")),
            " as it was for the fit.",
        )


def same_quantity(a: Quantity, b: Quantity) -> bool:
    """False only where the names show that the two differ."""
    labels = [each.known and each.known.label for each in (a, b)]
    if all(labels):
        return labels[0] == labels[1]
    if a.standard_name and b.standard_name:
        return a.standard_name == b.standard_name
    if not (a.known and b.known):
        return True
    return a.kind is b.kind and not (a.known.special or b.known.special)


def compare_quantities(own: Meaning, like: Meaning, what: str) -> None:
    """Warn where names or levels show that ``what`` is another thing than the forecast."""
    if not same_quantity(own.quantity, like.quantity):
        warn(
            f"Different quantities: the forecast is {_named(like.quantity)}, the {what} "
            f"{_named(own.quantity)}. They are used together all the same. If that is meant, "
            "give both the same standard_name."
        )
    else:
        _compare_levels(own, like, what)
        _compare_extremes(own, like, what)


def _compare_extremes(own: Meaning, like: Meaning, what: str) -> None:
    """Names such as tasmax stand in for ``cell_methods`` that are not stated."""
    if own.period.matters or like.period.matters:
        return
    methods = []
    for side in (like, own):
        quantity, period = side.quantity, side.period
        method = period.natural_method or extreme_in_names(quantity.name, quantity.long_name)
        if not (method or quantity.known):
            return
        methods.append(method)
    extremes = [method for method in methods if method in ("maximum", "minimum")]
    if extremes and methods[0] != methods[1]:
        ours, theirs = (f"a {method}" if method else "no extreme" for method in methods)
        warn(
            f"By their names the forecast ({like.quantity.name}) is {ours} and the {what} "
            f"({own.quantity.name}) {theirs}. They are used together all the same. If they agree, "
            "give both ",
            by_xarray(f".assign_attrs(cell_methods='time: {extremes[0]}')"),
            ".",
        )


def _named(quantity: Quantity) -> str:
    name = quantity.standard_name or (quantity.known and quantity.known.label) or quantity.label
    return f"{name} ({quantity.name})" if quantity.name not in (None, name) else name


def _compare_levels(own: Meaning, like: Meaning, what: str) -> None:
    theirs, ours = _levels(own), _levels(like)
    for key in sorted(ours.keys() & theirs.keys()):
        (value, units), (other, other_units) = ours[key], theirs[key]
        same = units == other_units and bool(np.isclose(value, other, rtol=1e-4))
        # Weather services put their thermometers between 1.25 and 2 m.
        at_screen = units == other_units == "m" and 1 < min(value, other) <= max(value, other) <= 2
        if not (same or at_screen):
            warn(
                f"Different levels: {key} is {value:g} {units}".rstrip(),
                f" in the forecast and {other:g} {other_units}".rstrip(),
                f" in the {what}. They are used together all the same.",
            )
            return


def _levels(meaning: Meaning) -> dict[str, tuple[float, str]]:
    """The height or pressure level as "the level", and every scalar level under its own name."""
    quantity, found = meaning.quantity, {}
    if quantity.known and quantity.kind is not Kind.AMOUNT:
        height = height_in_names(quantity.name, quantity.long_name)
        pressure = pressure_in_names(quantity.name, quantity.long_name)
        if pressure or height is not None:
            found["the level"] = (pressure, "hPa") if pressure else (height or 0.0, "m")
    for name, coord in meaning.level.items():
        standard_name, lower = coord.attrs.get("standard_name", ""), name.lower()
        # The altitude of a station and that of a model's ground are expected to differ.
        if (
            coord.dtype.kind not in "iuf"
            or "altitude" in f"{lower} {standard_name}"
            or lower == "z"
        ):
            continue
        value, units = float(read_labels(coord).values), stated(coord.attrs.get("units")) or ""
        for usual in ("m", "hPa"):
            if units and (change := conversion(units, usual)):
                value, units = value * change[0], usual
        if np.isfinite(value):
            found[repr(name)] = (value, units)
            above_ground = standard_name == "height" or lower.startswith("heightabove")
            if units == "hPa" or above_ground:
                found["the level"] = (value, units or "m")
    return found


def _other_method(a: Period, b: Period) -> bool:
    """Whether the methods differ. A mean over minutes may stand for an instant."""
    return len({a.method, b.method} - {None}) > 1 and (
        a.matters or b.matters or not (a.lengths | b.lengths or a.overhang + b.overhang)
    )


def _check_paired_periods(observed: xr.DataArray, own: Period, like: Description) -> None:
    forecast = like.period
    both = f"The forecast is {forecast} and the observations are {own}."
    aggregated = own.aggregated or forecast.aggregated
    totals = "sum" in (each.method or each.natural_method for each in (own, forecast))
    if own.lengths and forecast.lengths:
        if own.is_like(forecast):
            return
        remedy: Message = (
            " Use the same period and ",
            Either("how= in over_period", Option("period_how")),
            " for both.",
        )
        if totals and max(len(own.lengths), len(forecast.lengths)) > 1:
            remedy = (remedy, " Totals since the start of a run need ", DEACCUMULATE, ".")
        if (own.aggregated and forecast.aggregated) or (
            (aggregated or totals) and not own.lengths & forecast.lengths
        ):
            raise InputError(both, remedy)
        if own.matters or forecast.matters:
            warn(both, " They are paired all the same, by the ends of their periods.", remedy)
        return

    other_method = _other_method(own, forecast)
    if not (own.lengths or forecast.lengths):
        if other_method or (own.matters and forecast.silent) or (forecast.matters and own.silent):
            warn(
                both,
                " They are paired all the same. If they agree, give both ",
                _stating(own, forecast),
                ".",
            )
        elif totals and like.axes.leads.size > 1:
            _compare_steps(usual_step(observed), usual_step(like.cases))
        return

    period, plain = (own, forecast) if own.lengths else (forecast, own)
    if not (period.matters or plain.matters):
        return
    side, array = ("forecast", like.cases) if own.lengths else ("observations", observed)
    length = min(period.lengths)
    message = (
        f"One side is {period}, but ",
        OVER_PERIOD,
        f" was not applied to the {side}. Apply ",
        by_over_period(length, period.method),
        " there too.",
    )
    step = usual_step(array)
    overlapping = step is not None and step < length
    # Observations once a day are likely to be for the whole day. Runs once a day say nothing.
    sparse = plain is own and step is not None and step > length
    if overlapping and aggregated:
        raise InputError(message)
    if other_method:
        warn(both, " They are paired all the same.")
    elif overlapping or sparse or not plain.method or len(period.lengths) > 1:
        warn(
            message,
            " Its values are taken to be such already, labelled by the period's end.",
            () if plain.method else (" If so, state ", _stating(period), "."),
        )


def _compare_steps(observed: int | None, forecast: int | None) -> None:
    """Totals that state no period are likely to be those of their steps."""
    # Totals over 24 h are reported twice a day too, so shorter steps count only up to an hour.
    if observed and forecast and observed != forecast and not HOUR < observed < forecast:
        warn(
            f"The totals of the forecast are {in_words(forecast)} apart and the observed ones "
            f"{in_words(observed)}, and neither states its period. If those differ, apply ",
            by_over_period(max(observed, forecast), "sum"),
            " to both.",
        )


def _stating(*periods: Period) -> Message:
    method = next((period.method for period in periods if period.matters and period.method), "mean")
    return by_xarray(f".assign_attrs(cell_methods='time: {method}')")
