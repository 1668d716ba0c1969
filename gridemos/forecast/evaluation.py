"""Evaluate a formula, such as the CDF, at every case of an ensemble or a distribution."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gridemos.core.distributions.assessment import assess
from gridemos.core.distributions.elementwise import Floats
from gridemos.core.distributions.empirical import empirical
from gridemos.core.family import Family
from gridemos.cube.axes import member_dim
from gridemos.cube.cf.metadata import case_chunks, cases_of, finish, quantity_of
from gridemos.cube.cf.valid_range import masking_for, warn_of_implausible
from gridemos.errors import InputError
from gridemos.forecast.broadcasting import over_cases
from gridemos.forecast.predictive import check_parameters, check_unaltered, families_of
from gridemos.forecast.ties import highest_tie
from gridemos.model.limits_and_power import DISTRIBUTION_ATTRS, families_in
from gridemos.predict.parameters import variables_of

#: A DataArray is an ensemble and a Dataset is a predictive distribution.
Forecast = xr.DataArray | xr.Dataset

_OF_THRESHOLDS = ("cdf", "exceedance")
_ARGUMENT_LABELS = ("threshold", "quantile", "coverage")
_ROW = "_question"
#: For a formula of `evaluate_together` that takes no threshold or level.
NO_ARGUMENT = xr.Variable((), 0.0)


def checked_cases(forecast: Forecast) -> xr.DataArray:
    """The template of a forecast's cases, once it is known to be a forecast."""
    check_forecast(forecast, scored=False)
    return cases_of(forecast)


def check_forecast(forecast: Forecast, *, scored: bool = True) -> None:
    """Refuse what is neither an ensemble nor a predictive distribution."""
    if isinstance(forecast, xr.DataArray):
        if forecast.sizes[member_dim(forecast)] == 0 or forecast.dtype.kind not in "fiu":
            raise InputError(
                f"An ensemble needs members that are numbers, but this one holds "
                f"{forecast.dtype} in the shape {dict(forecast.sizes)}."
            )
        quantity_of(forecast).refuse_direction("summarised or scored", warn_only=not scored)
    else:
        check_unaltered(forecast, families_of(forecast))


def require_ensemble(forecast: Forecast, what: str) -> None:
    """Refuse anything but a raw ensemble."""
    if not isinstance(forecast, xr.DataArray):
        raise InputError(
            f"{what} needs an ensemble, which is a DataArray with a member dimension, but was "
            f"given a {type(forecast).__name__}."
        )


def evaluate(
    forecast: Forecast, formula: str, *arguments: xr.Variable, **options: Any
) -> xr.Variable:
    """A formula of `Distribution`, or the method of `Empirical` that has the same name."""
    if isinstance(forecast, xr.DataArray):
        member = member_dim(forecast)
        if any(member in argument.dims for argument in arguments):
            raise InputError(
                f"Observations, thresholds and levels cannot have the ensemble's dimension "
                f"{member!r}. Select one member, or rename the dimension."
            )
        warn_of_implausible(forecast, "members")
        if formula in _OF_THRESHOLDS:
            arguments = (_above_ties(forecast, *arguments),)
        function = partial(empirical, formula, masking_for(forecast), **options)
        return over_cases(function, forecast.variable, *arguments, member=member)

    return _of_prediction(forecast, partial(_formula, formula), *arguments)


def _above_ties(ensemble: xr.DataArray, threshold: xr.Variable) -> xr.Variable:
    """A member that equals the threshold is not above it, however either was rounded."""
    return over_cases(partial(highest_tie, quantity_of(ensemble).units), threshold)


def evaluate_together(
    forecast: Forecast, observed: xr.Variable, formulas: Mapping[str, tuple[str, xr.Variable]]
) -> dict[str, xr.Variable]:
    """Formulas of `assess` or `Empirical.assess` in one task a block, which shares their work.

    Each has a number or a list as its argument. One that differs by case is evaluated apart.
    """
    results = {
        key: evaluate(forecast, name, *[observed] * (name == "twcrps"), argument)
        for key, (name, argument) in formulas.items()
        if argument.ndim > 1
    }
    together = {key: formula for key, formula in formulas.items() if key not in results}
    rows = [
        _above_ties(forecast, argument).data
        if isinstance(forecast, xr.DataArray) and name in _OF_THRESHOLDS
        else argument.data
        for name, argument in together.values()
    ]
    arguments = xr.Variable(_ROW, np.concatenate([row.reshape(-1) for row in rows]))
    if arguments.chunks or observed.chunks or case_chunks(forecast):
        arguments = arguments.chunk({_ROW: -1})
    sizes = tuple((name, argument.size) for name, argument in together.values())
    if isinstance(forecast, xr.DataArray):
        answers = evaluate(forecast, "assess", arguments, observed, formulas=sizes)
    else:
        asked = tuple(name for name, size in sizes for _ in range(size))
        answers = _of_prediction(forecast, partial(_assessed, asked), arguments, observed)
    answers, first = answers.transpose(_ROW, ...), 0
    for key, (_, argument) in together.items():
        own = slice(first, first + argument.size) if argument.ndim else first
        results[key] = xr.Variable((*argument.dims, *answers.dims[1:]), answers.data[own])
        first += argument.size
    return results


def _formula(name: str, family: Family, *arrays: np.ndarray) -> Floats:
    return getattr(family.distribution, name)(*arrays)


def _assessed(asked: tuple[str, ...], family: Family, rows: Floats, *arrays: Floats) -> Floats:
    # The rows are the first axis, which the other arrays have with length one.
    return assess(family.distribution, asked, rows, *(array[0] for array in arrays))


def _of_prediction(
    prediction: xr.Dataset, ask: Callable[..., Floats], *arguments: xr.Variable
) -> xr.Variable:
    families = families_of(prediction)
    # A task carries the attributes, for the formulas of a censored family cannot be pickled.
    attrs = {name: prediction.attrs.get(name) for name in DISTRIBUTION_ATTRS}
    function = partial(_parametric, ask, attrs)
    parameters = (prediction.variables[name] for name in variables_of(families))
    return over_cases(function, *parameters, *arguments)


def _parametric(ask: Callable[..., Floats], attrs: dict[str, Any], *arrays: np.ndarray) -> Floats:
    """``arrays`` are each family's parameters, the regime if there are two, and the arguments."""
    families, rest, groups = families_in(attrs), list(arrays), []
    for family in families:
        count = len(family.parameters)
        groups.append(rest[:count])
        del rest[:count]
    regime = rest.pop(0) if len(families) > 1 else None

    result = None
    for index, (family, parameters) in enumerate(zip(families, groups, strict=True)):
        if regime is not None:
            # Formulas skip NaN, so each family is evaluated only at the cases of its regime.
            parameters = [np.where(regime == index, values, np.nan) for values in parameters]
        check_parameters(family, *parameters)
        own = ask(family, *rest, *parameters)
        result = own if result is None else np.where(regime == index, own, result)
    return np.asarray(result)


def labelled(
    values: xr.Variable,
    cases: xr.DataArray,
    *arguments: xr.DataArray,
    name: str,
    long_name: str,
    units: str | None,
    **attrs: str | None,
) -> xr.DataArray:
    """``values`` with the coordinates of the cases and arguments, and CF attributes.

    In ``name`` and ``long_name``, ``{}`` stands for the forecast quantity.
    """
    quantity = quantity_of(cases)
    # A new threshold or level replaces a scalar coordinate of that name, left by an earlier sel.
    asked = {key for key in _ARGUMENT_LABELS if any(key in a.coords for a in arguments)}
    cases = cases.drop_vars((asked | set(values.dims)) - set(cases.dims), errors="ignore")
    stated = {"long_name": long_name.format(quantity.label), "units": units, **attrs}
    result = xr.DataArray(
        values.transpose(..., *cases.dims),
        coords=cases.coords,
        name=name.format(quantity.name or "forecast"),
    )
    result.attrs = {key: value for key, value in stated.items() if value}
    for argument in arguments:
        known = [key for key in argument.coords if key in result.coords or key in cases.dims]
        result = result.assign_coords(argument.drop_vars(known).coords)
    return finish(result, cases)
