"""From statistics and coefficients to the parameters and the status of each case, in NumPy."""

import math
from collections.abc import Iterator
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np

from gridemos.core.distributions.distribution import Parameter
from gridemos.core.family import Family
from gridemos.core.fitting import Status
from gridemos.fit.coefficients import (
    SITE_BIAS,
    coefficients_of,
    score_name,
    status_name,
    variable_prefix,
)
from gridemos.model.specification import Specification
from gridemos.predict import fallback

_CASES_IN_CACHE = 2**15


class Outcome(IntEnum):
    """The ``status`` of a predicted case. The numbers are stored, so they never change."""

    PREDICTED = 0
    GROUP_REPLACED_BY_ENSEMBLE_MEAN = 1
    MOVED_INTO_DOMAIN = 2
    SITE_BIAS_UNKNOWN = 3
    FIT_NOT_CONVERGED = 4
    EXTRAPOLATED = 5
    TOO_FEW_CASES = 6
    NO_COEFFICIENTS = 7
    PREDICTOR_MISSING = 8
    TOO_FEW_MEMBERS = 9
    FORECAST_MISSING = 10
    #: Only in files of the first release. Such cases are now FALLBACK.
    IMPLAUSIBLE = 11
    #: The fit extrapolated absurdly, so the forecast is the raw ensemble's with a wider spread.
    FALLBACK = 12
    #: Nearly all observations of the window lay on a limit, as in a dry spell, so the forecast is
    #: the raw ensemble's, or under shrinkage the pooled fit's.
    WINDOW_ON_LIMIT = 13
    #: One of the user's fields is missing, and was taken to have its usual value.
    PREDICTOR_REPLACED = 14
    #: The place has no observations, so its correction was carried over from stations that have.
    FROM_OTHER_STATIONS = 15

    @property
    def is_gap(self) -> bool:
        """Whether the parameters are NaN."""
        return Outcome.TOO_FEW_CASES <= self <= Outcome.IMPLAUSIBLE


_IS_GAP = np.array([outcome.is_gap for outcome in Outcome])


def group_slopes(spec: Specification) -> set[str]:
    """The coefficients that have the dimension of the groups."""
    tables = (coefficients_of(spec, family) for family in spec.families)
    return {each.name for table in tables for each in table if each.kind == "group"}


def predict_block(
    table: np.ndarray,
    *arrays: np.ndarray,
    spec: Specification,
    labels: tuple[str, ...],
    names: list[str],
    sizes: fallback.Sizes,
) -> tuple[np.ndarray, ...]:
    """Each family's parameters, the status and the regime."""
    shape, slopes = table.shape[:-1], group_slopes(spec)
    coefficients = {
        name: np.broadcast_to(array, (*shape, array.shape[-1]) if name in slopes else shape)
        for name, array in zip(names, arrays, strict=True)
    }
    n_parameters = sum(len(family.parameters) for family in spec.families)
    results = tuple(np.empty(shape, kind) for kind in ["f8"] * n_parameters + ["i1", "i1"])
    for part in in_cache_sized_parts(shape):
        rows = {label: table[part][..., index] for index, label in enumerate(labels)}
        given = {name: array[part] for name, array in coefficients.items()}
        for result, values in zip(results, _predict_part(rows, given, spec, sizes), strict=True):
            result[part] = values
    return results


def in_cache_sized_parts(shape: tuple[int, ...]) -> Iterator[Any]:
    """Indices of parts so small that their many temporaries stay in the processor's cache."""
    if math.prod(shape) <= _CASES_IN_CACHE:
        yield ...
        return
    axis = next(i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= _CASES_IN_CACHE)
    step = _CASES_IN_CACHE // math.prod(shape[axis + 1 :])
    for outer in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], step):
            yield *outer, slice(start, start + step)


def _predict_part(
    rows: dict[str, np.ndarray],
    coefficients: dict[str, np.ndarray],
    spec: Specification,
    sizes: fallback.Sizes,
) -> tuple[np.ndarray, ...]:
    regime = np.zeros(rows["mean"].shape, "i1")
    if spec.threshold is not None:
        median = rows["median"].astype("f8")
        regime = np.where(np.isnan(median), -1, median >= spec.raised(spec.threshold)).astype("i1")
    status = np.full(regime.shape, Outcome.FORECAST_MISSING, "i1")
    results: list[np.ndarray] = []
    for index, family in enumerate(spec.families):
        parameters, outcome = _predict_family(family, spec, rows, coefficients, sizes)
        status = np.where(regime == index, outcome, status)
        usable = (regime == index) & ~_IS_GAP[outcome]
        results += [np.where(usable, parameter, np.nan) for parameter in parameters]
    return *results, status, regime


def _predict_family(
    family: Family,
    spec: Specification,
    rows: dict[str, np.ndarray],
    coefficients: dict[str, np.ndarray],
    sizes: fallback.Sizes,
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    table, mean = coefficients_of(spec, family), rows["mean"].astype("f8")
    bias, intercept = coefficients.get(SITE_BIAS, np.zeros(())), coefficients[table[0].name]
    links = [np.zeros(())] * (2 * len(family.links.components) + 1)
    replaced = np.zeros(mean.shape, bool)
    offsets = list(links)  # the part of each centre that the group means do not give
    for each in table:
        term = coefficients[each.name]
        if each.row and each.kind == "group":
            absent = np.isnan(rows[each.row])
            replaced |= absent
            slope = term[..., spec.group_rows.index(each.row)]
            term = slope * (np.where(absent, mean, rows[each.row]) - np.nan_to_num(bias))
        elif each.row:
            term = term * rows[each.row].astype("f8")
        if each.kind in ("intercept", "centre"):
            offsets[each.link] = offsets[each.link] + term
        links[each.link] = links[each.link] + term
    parameters, moved = family.links.parameters(*np.broadcast_arrays(*links))

    fit = coefficients[status_name(family)]
    score, raw = spec.score or family.default_score, mean - np.nan_to_num(bias)
    error = fallback.training_error(family, score, coefficients[score_name(family)], mean, sizes)
    deviation = partial(fallback.fallback_deviation, family, raw, rows["variance"], error)
    doubtful, absurd = fallback.overshoots(family, links, offsets, mean, error)
    absurd = absurd | fallback.is_impossible(family, links[0], parameters, sizes)
    dry_share = rows["dry_share"] if family.links.centre_statistics else 0.0
    if family.links.centre_statistics:
        slope = coefficients[variable_prefix(family) + "slope_dry_share"]
        absurd |= fallback.rains_on_dry_members(slope * dry_share, error)
    # The log score of a censored fit does not tell how wide its forecasts should be.
    if family.links.log_spread and (score == "crps" or not family.censored):
        absurd |= fallback.is_too_wide(family, links, raw, deviation()) & np.isfinite(error)
    if absurd.any():
        start = family.links.shape.start if family.links.shape else 0
        shape = np.clip(start, *spec.bounds_of_shape(family))
        safe = fallback.fallback(family, raw - dry_share * deviation(), deviation(), shape)
        parameters = tuple(np.where(absurd, *both) for both in zip(safe, parameters, strict=True))
    outcome = np.zeros(mean.shape, "i1")
    for reason, where in (  # a later reason replaces an earlier one
        (Outcome.SITE_BIAS_UNKNOWN, np.isnan(bias)),
        (Outcome.MOVED_INTO_DOMAIN, moved),
        (Outcome.GROUP_REPLACED_BY_ENSEMBLE_MEAN, replaced),
        (Outcome.WINDOW_ON_LIMIT, (fit == Status.PRIOR_ONLY) & family.censored),
        (Outcome.FIT_NOT_CONVERGED, fit == Status.NOT_CONVERGED),
        (Outcome.EXTRAPOLATED, doubtful),
        (Outcome.FALLBACK, absurd),
        (Outcome.PREDICTOR_MISSING, np.isnan(links[0] + links[1])),
        (Outcome.NO_COEFFICIENTS, np.isnan(intercept)),
        (Outcome.TOO_FEW_CASES, fit == Status.TOO_FEW_CASES),
        (Outcome.TOO_FEW_MEMBERS, np.isnan(rows[spec.spread_rows(family)[0]])),
        (Outcome.FORECAST_MISSING, np.isnan(mean)),
    ):
        np.copyto(outcome, np.int8(reason), where=where)
    return parameters, outcome


def variable_name(family: Family, parameter: Parameter) -> str:
    """The name of a parameter in a predictive Dataset."""
    return variable_prefix(family) + parameter.name


def variables_of(families: tuple[Family, ...]) -> list[str]:
    """What defines a prediction: each family's parameters, then the regime if there are two."""
    names = [variable_name(family, p) for family in families for p in family.parameters]
    return names + ["regime"] * (len(families) > 1)


def parameter_attrs(family: Family, parameter: Parameter, units: str | None) -> dict[str, str]:
    """The CF attributes of a parameter, for a quantity in ``units``."""
    own_units = units if parameter.has_units else "1"
    long_name = f"{parameter.long_name} of the {family.long_name} distribution"
    if family.power != 1:  # CF has no units for the root of a millimetre
        long_name += f" of the values to the power {family.power:g}"
        own_units = None if parameter.has_units else own_units
    return {"long_name": long_name} | ({"units": own_units} if own_units else {})
