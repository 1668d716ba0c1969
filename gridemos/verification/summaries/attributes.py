"""The names, descriptions and units of the variables in a verification Dataset."""

from typing import Any

import xarray as xr

#: Scores in the units of the forecast.
WITH_UNITS = {
    "crps": "mean continuous ranked probability score (CRPS)",
    "twcrps": "mean CRPS above the threshold (twCRPS)",
    "twcrps_curve": "mean CRPS above each of a range of thresholds",
    "mae": "mean absolute error of the median",
    "rmse": "root mean square error of the mean",
    "bias": "mean of the forecast mean minus the observation",
    "width": "mean width of the central interval",
    **{
        f"{score}_difference{suffix}": f"{part}mean {label} minus that of the reference"
        for score, label in (("crps", "CRPS"), ("twcrps", "twCRPS"))
        for suffix, part in (
            ("", ""),
            ("_lower", "lower confidence limit of the "),
            ("_upper", "upper confidence limit of the "),
        )
    },
}
_PURE_NUMBERS = {
    "cases": "number of cases scored",
    "fitted_cases": "number of observed cases that the candidate could forecast",
    "days": "number of issue days with cases",
    "coverage": "share of observations within the central interval",
    "pit_histogram": "share of cases by probability integral transform (PIT)",
    "rank_histogram": "share of cases by rank of the observation among the members",
    "reliability_index": "sum of the absolute departures of the histogram from uniform",
    "ks_statistic": "Kolmogorov-Smirnov distance of the PIT from uniform",
    "ks_p_value": "Kolmogorov-Smirnov p-value, for independent cases",
    "negative_probability": "mean probability of a negative value",
    "max_negative_probability": "largest probability of a negative value",
    "regime_share": "share of cases in each regime",
    "brier_score": "Brier score for exceeding the threshold",
    "probability_share": "share of cases by forecast probability of exceeding the threshold",
    "forecast_probability": "mean forecast probability of exceeding the threshold",
    "observed_frequency": "observed frequency of exceeding the threshold",
    "crpss": "CRPS skill score",
    "twcrpss": "twCRPS skill score",
    "twcrpss_curve": "twCRPS skill score over a range of thresholds",
    "crps_difference_p_value": "Diebold-Mariano p-value of the CRPS difference",
    "twcrps_difference_p_value": "Diebold-Mariano p-value of the twCRPS difference",
}


def described(name: str, variable: xr.Variable, units: str | None, **attrs: Any) -> xr.Variable:
    """``variable`` with the CF attributes of the score called ``name``."""
    if name in WITH_UNITS:
        attrs = {"long_name": WITH_UNITS[name], **with_units(units), **attrs}
    else:
        attrs = {"long_name": _PURE_NUMBERS[name], "units": "1", **attrs}
    return xr.Variable(variable.dims, variable.data, attrs)


def with_units(units: str | None) -> dict[str, str]:
    """The ``units`` attribute, or none where they are unknown."""
    return {"units": units} if units else {}
