"""Probabilities, quantiles, moments and members of an ensemble or a predictive distribution.

The accessor's methods document each of them for users.
"""

from functools import partial

import numpy as np
import xarray as xr

from gridemos.core.counter_random import axis_keys, combine, uniform
from gridemos.core.distributions.empirical import coupling_levels
from gridemos.cube.axes import Axes, find_axes, member_dim
from gridemos.cube.cf.bounds import fold_bounds
from gridemos.cube.cf.metadata import DRAWN_FROM, case_chunks, finish, quantity_of
from gridemos.cube.cf.units import ratio
from gridemos.cube.cf.valid_range import masking_for, warn_of_implausible
from gridemos.cube.comparability import warn_if_different
from gridemos.cube.description import description_of, meaning_of
from gridemos.cube.pairing import align_with_cases
from gridemos.cube.time.instants import format_duration, format_span
from gridemos.cube.time.running_totals import checked_for_running_totals
from gridemos.errors import InputError
from gridemos.forecast.arguments import (
    Values,
    as_levels,
    as_thresholds,
    require_aligned,
    whole_number,
)
from gridemos.forecast.broadcasting import MOST_VALUES_IN_MEMORY, over_cases, whole_members
from gridemos.forecast.evaluation import (
    Forecast,
    checked_cases,
    evaluate,
    labelled,
    require_ensemble,
)
from gridemos.forecast.predictive import families_of
from gridemos.predict.parameters import variables_of

SAMPLE_DIM = "realization"
_MOST_DRAWS = 10_000


def cdf(forecast: Forecast, x: Values) -> xr.DataArray:
    """P(X ≤ x)."""
    return _probability(forecast, "cdf", x, "at or below")


def exceedance(forecast: Forecast, threshold: Values) -> xr.DataArray:
    """P(X > threshold)."""
    return _probability(forecast, "exceedance", threshold, "above")


def _probability(forecast: Forecast, formula: str, values: Values, side: str) -> xr.DataArray:
    cases = checked_cases(forecast)
    thresholds = as_thresholds(values, cases)
    return labelled(
        evaluate(forecast, formula, thresholds.variable),
        cases,
        thresholds,
        name=f"probability_of_{{}}_{side.replace(' ', '_')}_threshold",
        long_name=f"probability of {{}} {side} the threshold",
        units="1",
        cell_methods=_methods_behind(cases),
    )


def pdf(prediction: xr.Dataset, x: Values) -> xr.DataArray:
    """The probability density at x."""
    families_of(prediction)
    cases = checked_cases(prediction)
    points, units = as_thresholds(x, cases), cases.attrs.get("units")
    return labelled(
        over_cases(_density, evaluate(prediction, "log_pdf", points.variable)),
        cases,
        points,
        name="{}_density",
        long_name="probability density of {}",
        units=units and ratio("1", units),
        cell_methods=_methods_behind(cases),
    )


def _methods_behind(cases: xr.DataArray) -> str | None:
    """The cell methods of the quantity, for a product that is not itself a value of it."""
    methods = cases.attrs.get("cell_methods")
    if not methods or methods.endswith(")"):
        return methods
    return f"{methods} (comment: of {cases.name or 'the forecast'})"


def _density(log_density: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(log_density)


def quantile(forecast: Forecast, q: Values) -> xr.DataArray:
    """The value that is not exceeded with probability q."""
    cases = checked_cases(forecast)
    levels = as_levels(q, cases)
    return _quantity(evaluate(forecast, "quantile", levels.variable), cases, "quantile", levels)


def median(forecast: Forecast) -> xr.DataArray:
    """The quantile at one half."""
    cases = checked_cases(forecast)
    return _quantity(evaluate(forecast, "quantile", xr.Variable((), 0.5)), cases, "median")


def mean(forecast: Forecast) -> xr.DataArray:
    """The expected value."""
    cases = checked_cases(forecast)
    return _quantity(evaluate(forecast, "mean"), cases, "mean")


def std(forecast: Forecast) -> xr.DataArray:
    """The standard deviation; of an ensemble, with divisor M − 1."""
    cases = checked_cases(forecast)
    return labelled(
        evaluate(forecast, "std"),
        cases,
        name="{}_standard_deviation",
        long_name="standard deviation of {}",
        units=cases.attrs.get("units"),
        cell_methods=_methods_behind(cases),
    )


def interval(forecast: Forecast, coverage: Values) -> xr.DataArray:
    """The ends of the central interval that holds the probability ``coverage``."""
    cases = checked_cases(forecast)
    nominal = as_levels(coverage, cases, "coverage")
    labels = xr.Variable("bound", ["lower", "upper"], {"long_name": "end of the interval"})
    side = xr.DataArray([-0.5, 0.5], dims="bound", coords={"bound": labels})
    ends = evaluate(forecast, "quantile", 0.5 + side.variable * nominal.variable)
    return _quantity(ends, cases, "interval", side, nominal)


def _quantity(
    values: xr.Variable, cases: xr.DataArray, what: str, *arguments: xr.DataArray
) -> xr.DataArray:
    """A result that is itself a value of the forecast quantity."""
    return labelled(
        values,
        cases,
        *arguments,
        name=f"{{}}_{what}",
        long_name=f"{what} of {{}}",
        units=cases.attrs.get("units"),
        standard_name=cases.attrs.get("standard_name"),
        cell_methods=cases.attrs.get("cell_methods"),
    )


def case_keys(cases: xr.DataArray, chunks: dict, purpose: str, seed: int) -> xr.Variable:
    """A random key for each case, from its position along each named dimension.

    ``purpose`` keeps the draws for samples, ranks and ties independent under one seed.
    """
    stream = f"{purpose} {whole_number(seed, 'seed', 0)}"
    keys = [xr.Variable((), axis_keys(stream, 1)[0])]
    for dim, size in cases.sizes.items():
        along = xr.Variable(dim, axis_keys(f"{stream} {dim}", size))
        keys.append(along.chunk({dim: chunks[dim]}) if dim in chunks else along)
    return over_cases(combine, *keys, dtype=np.uint64)


def sample(prediction: xr.Dataset, size: int, *, seed: int = 0) -> xr.DataArray:
    """``size`` independent draws for each case, as an ensemble."""
    families_of(prediction)
    cases = checked_cases(prediction)
    size = whole_number(size, "size", 1)
    if size > _MOST_DRAWS and size * cases.size > MOST_VALUES_IN_MEMORY:
        raise InputError(
            f"{size:,} draws for each of {cases.size:,} cases are over the limit: at most "
            f"{_MOST_DRAWS:,} a case, or {MOST_VALUES_IN_MEMORY:,} in all. Draw fewer, or ask for "
            "quantiles and probabilities, which are exact."
        )
    labels = np.arange(size, dtype="i4")
    keys = case_keys(cases, case_chunks(prediction), "sample", seed)
    levels = over_cases(uniform, keys, xr.Variable(SAMPLE_DIM, labels.astype(np.uint64)))
    attrs = {"standard_name": "realization", "long_name": "number of the draw", "units": "1"}
    return labelled(
        evaluate(prediction, "quantile", levels),
        cases,
        xr.DataArray(labels, dims=SAMPLE_DIM, coords={SAMPLE_DIM: (SAMPLE_DIM, labels, attrs)}),
        name="{}",
        long_name="{}",
        units=cases.attrs.get("units"),
        standard_name=cases.attrs.get("standard_name"),
        cell_methods=cases.attrs.get("cell_methods"),
        comment=f"independent draws from the predictive distribution, seed {seed}",
        **{DRAWN_FROM: prediction.attrs["model"]},
    )


def members(prediction: xr.Dataset, ensemble: xr.DataArray, *, seed: int = 0) -> xr.DataArray:
    """Ensemble copula coupling: the quantiles at i / (M + 1), in the raw members' rank order."""
    families_of(prediction)
    require_ensemble(ensemble, "Ensemble copula coupling")
    checked_cases(ensemble)
    warn_if_different(meaning_of(prediction), meaning_of(ensemble), "prediction", prediction)
    ensemble = checked_for_running_totals(ensemble, None)
    prediction, ensemble = _on_common_cases(prediction, ensemble)
    warn_of_implausible(ensemble, "members")
    member = member_dim(ensemble)
    raw = whole_members(ensemble.variable, member)
    keys = case_keys(checked_cases(ensemble), dict(raw.chunksizes), "coupling", seed)
    ranking = partial(coupling_levels, masking_for(ensemble))
    levels = over_cases(ranking, raw, keys, member=member, keep_member=True)
    values = evaluate(prediction, "quantile", levels).transpose(*ensemble.dims)

    quantity = quantity_of(ensemble)
    attrs = {"long_name": quantity.label} | quantity.variable_attrs()
    attrs |= quantity_of(prediction).variable_attrs()
    attrs["comment"] = "calibrated members, by ensemble copula coupling"
    attrs[DRAWN_FROM] = prediction.attrs["model"]
    result = xr.DataArray(values, ensemble.coords, name=ensemble.name, attrs=attrs)
    return finish(result, ensemble)


def _on_common_cases(
    prediction: xr.Dataset, ensemble: xr.DataArray
) -> tuple[xr.Dataset, xr.DataArray]:
    """The ensemble's runs and leads that were predicted, and the prediction on those cases."""
    predicted, cases = checked_cases(prediction), checked_cases(ensemble)
    own, raw = find_axes(predicted), find_axes(cases)
    if not (own.timed and raw.timed):
        require_aligned({"the prediction": predicted, "the ensemble": cases})
        if not set(predicted.dims) <= set(cases.dims):
            raise InputError(
                f"The prediction has the dimensions {predicted.dims} and the ensemble's cases "
                f"{cases.dims}. Pass the ensemble that the prediction was made from."
            )
        return prediction, ensemble

    runs = np.isin(raw.issue_time, own.issue_time).any(axis=1)
    leads = np.isin(raw.leads, own.leads)
    if not (runs.any() and leads.any()):
        raise InputError(
            f"No run and lead in common: the prediction was {_described(own)} and the ensemble "
            f"{_described(raw)}. Pass the ensemble that the prediction was made from."
        )
    for dim, kept in ((raw.run, runs), (raw.lead, leads)):
        if not kept.all():
            ensemble = ensemble.isel({dim: np.flatnonzero(kept)})
    fields = fold_bounds(prediction)
    aligned = {
        name: align_with_cases(fields[name], description_of(ensemble), what="predictions")[0]
        for name in variables_of(families_of(prediction))
    }
    return xr.Dataset(aligned, attrs=prediction.attrs), ensemble


def _described(axes: Axes) -> str:
    leads = ", ".join(map(format_duration, axes.leads[:4])) + ", ..." * (axes.leads.size > 4)
    return f"issued {format_span(axes.issue_time)} for the leads {leads}"
