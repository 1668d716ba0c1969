"""The whole way of the data, from an ensemble and observations to predictive distributions."""

from typing import Unpack

import xarray as xr

from gridemos.core.network.descent import libraries
from gridemos.cube.description import description_of
from gridemos.cube.time.late_observations import known_after, waiting
from gridemos.cube.time.running_totals import checked_for_running_totals
from gridemos.errors import Either, InputError, Option
from gridemos.fit.coefficients import label_coefficients
from gridemos.fit.member_statistics import reduce_ensemble
from gridemos.fit.training import fit_coefficients, training_set
from gridemos.fit.windows import training_schedule
from gridemos.model.options import FitOptions, verb
from gridemos.model.specify import specify
from gridemos.predict.network_training import fit_network
from gridemos.predict.prediction import label_prediction, predict_parameters


def fit(
    forecast: xr.DataArray, observations: xr.DataArray, **options: Unpack[FitOptions]
) -> xr.Dataset:
    """The coefficients of the model that ``options`` describe."""
    return _calibrate(forecast, observations, options, predict=False)[0]


def calibrate(
    forecast: xr.DataArray, observations: xr.DataArray, **options: Unpack[FitOptions]
) -> xr.Dataset:
    """The predictive distribution of each run, trained on the runs before it."""
    return fit_and_predict(forecast, observations, **options)[1]


def fit_and_predict(
    forecast: xr.DataArray, observations: xr.DataArray, **options: Unpack[FitOptions]
) -> tuple[xr.Dataset, ...]:
    """Rolling coefficients and the predictions made with them, from one pass over the members."""
    if options.get("window", 0) is None:
        raise InputError(
            Option("window", None),
            " would calibrate each forecast on its own outcome. Give a window, or ",
            Either("fit(window=None)", "gridemos fit --window none"),
            (" on one period and ", verb("predict"), " another."),
        )
    return _calibrate(forecast, observations, options, predict=True)


def _calibrate(
    forecast: xr.DataArray, observations: xr.DataArray, options: FitOptions, *, predict: bool
) -> tuple[xr.Dataset, ...]:
    # Describe the forecast, the model, and the runs that each fit trains on.
    description = description_of(forecast)
    spec = specify(description, **waiting(options, known_after(observations)))
    if spec.network:
        libraries()  # a missing one is named before the long work
    schedule = training_schedule(description, spec, options.get("runs"))
    # Pair each case with its observation.
    observed, span = training_set(observations, description, spec, schedule)
    # Reduce the members to a few statistics a case.
    forecast = checked_for_running_totals(forecast, observations, description.quantity)
    statistics = reduce_ensemble(forecast, description, spec)
    # Fit the coefficients of each window.
    if spec.network:
        coefficients = fit_network(statistics, observed, spec, schedule.targets)
    else:
        coefficients = fit_coefficients(statistics, observed, spec, schedule)
    # Predict the parameters of the runs that were fitted.
    statistics = statistics.at_runs(schedule.targets)
    parameters = predict_parameters(statistics, coefficients, spec) if predict else None
    # Label both with the user's coordinates.
    fitted = label_coefficients(coefficients, statistics, spec, observations)
    if parameters is None:
        return (fitted.assign_attrs(span) if spec.static else fitted,)
    return fitted, label_prediction(parameters, statistics, spec, observations)
