"""The names, descriptions and units of the variables in a verification Dataset."""

from typing import Any

import xarray as xr

_COMPARED = {
    "crps": "CRPS",
    "twcrps": "twCRPS",
    "energy_score": "energy score",
    "variogram_score": "variogram score",
}
#: Scores in the units of the forecast.
WITH_UNITS = {
    "crps": "mean continuous ranked probability score (CRPS)",
    "fair_crps": "mean CRPS that the ensemble would have with unlimited members",
    "crps_reliability": "part of the CRPS that is due to miscalibration",
    "crps_resolution": "gain in CRPS from telling cases apart",
    "crps_uncertainty": "CRPS of the distribution of the observations",
    "quantile_score": "mean quantile score (pinball loss)",
    "spread": "root mean forecast variance, corrected for ensemble size",
    "energy_score": "mean energy score",
    "variogram_score": "mean variogram score of order 0.5",
    "obs_rounding": "step of plainly rounded observations if it distorts the PIT, or else 0",
    "bias_lower": "lower confidence limit of the bias",
    "bias_upper": "upper confidence limit of the bias",
    "twcrps": "mean CRPS above the threshold (twCRPS)",
    "twcrps_curve": "mean CRPS above each of a range of thresholds",
    "mae": "mean absolute error of the median",
    "rmse": "root mean square error of the mean",
    "bias": "mean of the forecast mean minus the observation",
    "width": "mean width of the central interval",
    **{
        f"{score}_difference{suffix}": f"{part}mean {label} minus that of the reference"
        for score, label in _COMPARED.items()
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
    "lost_cases": "number of observed cases that the forecast has no value for",
    "lost_cases_by_reason": "number of observed cases that the forecast has no value for",
    "losses_matter": "1 if the lost cases could change the ranking or flatter the scores",
    "masked_members": "number of member values left out as impossible, at observed cases",
    "spread_skill_ratio": "spread over root mean square error",
    "coverage_lower": "lower confidence limit of the coverage",
    "coverage_upper": "upper confidence limit of the coverage",
    "brier_miscalibration": "part of the Brier score that isotonic recalibration removes",
    "brier_discrimination": "gain in Brier score of the recalibrated forecast on the base rate",
    "brier_uncertainty": "Brier score of the base rate",
    "roc_area": "area under the relative operating characteristic (ROC) curve",
    "hit_rate": "share of the events that were forecast",
    "false_alarm_rate": "share of the non-events at which an event was forecast",
    "economic_value": "relative economic value",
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
    **{
        f"{score}_difference_p_value": f"Diebold-Mariano p-value of the {label} difference"
        for score, label in _COMPARED.items()
    },
}
#: The variables and coordinates of a verification, whose names no group of cases may take.
NAMES_IN_USE = {
    *WITH_UNITS, *_PURE_NUMBERS, "forecast", "members", "threshold", "percentile", "pit_bin",
    "rank", "probability_bin", "quantile", "decision_probability", "cost_loss_ratio", "regime",
    "reason", "skill_threshold", "skill_percentile", "unmatched_runs",
}  # fmt: skip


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
