"""Weigh the parts of a local regression, and give it a spread, as the pool has learned to."""

from typing import NamedTuple

import numpy as np

from gridemos.core.adaptive.design import Design
from gridemos.core.adaptive.local import LocalModels, Regression, Targets
from gridemos.core.adaptive.ridge import or_zero
from gridemos.core.family import Floats


class Prior(NamedTuple):
    value: float
    #: Relative to the penalty in the constants.
    strength: float = 1.0


class Weights(NamedTuple):
    """What the pool has learned from out-of-sample errors, on (lead, extra, 1)."""

    #: In the order of ``centre_priors``; and of ``SPREAD_PRIORS``, then the user's fields.
    centre: Floats
    spread: Floats
    #: The scale of the family over that of the logistic distribution that was fitted.
    width: Floats
    degrees_of_freedom: Floats


#: The terms of log(scale / typical error). A logistic scale is 1 / (2 ln 2) of the mean error.
SPREAD_PRIORS = {
    "constant": Prior(-np.log(2 * np.log(2)), 0.5),
    "sd": Prior(0.35),
    "anomaly": Prior(0.0),
    "recent_error": Prior(0.4),
}


def centre_priors(design: Design) -> dict[str, Prior]:
    """The corrections that are added to the regression. With weights of zero, it stands as it is.

    The first scale the contribution of each source of information. "less_shrunk" goes towards a
    fit with lighter penalties on the fields. "local" scales the departure of the slopes from the
    pool's.
    """
    return {
        **dict.fromkeys(design.sources.values(), Prior(0.0, 0.5)),
        **({"less_shrunk": Prior(0.0, 0.1)} if design.fields else {}),
        "local": Prior(0.0),
        "days_bias": Prior(0.15),
        "weeks_bias": Prior(0.2),
        "weeks_slope": Prior(0.15, 0.3),
        "offset": Prior(0.0, 5.0),
        "level": Prior(0.0, 5.0),
        **{name: Prior(-1.3 * sign, 0.1) for name, (_, sign) in design.bends.items()},
    }


def corrections(design: Design, fit: Regression, targets: Targets) -> Floats:
    """The value of each correction of ``centre_priors``, but for the bends."""
    parts: dict[str, Floats] = {}
    contributions = fit.slopes * fit.anomalies
    for source, part in zip(design.sources.values(), contributions, strict=True):
        parts[source] = parts[source] + part if source in parts else part
    if design.fields:
        parts["less_shrunk"] = np.asarray(sum(targets.less_shrunk * fit.anomalies))
    local = sum(contributions - targets.slopes * fit.anomalies)
    weeks_slope = fit.recent_slope * fit.recent_anomaly
    rest = local, *fit.recent_biases, weeks_slope, fit.typical_error, fit.anomalies[0]
    return np.stack([*parts.values(), *rest])


def coefficients_of(
    models: LocalModels, fit: Regression, targets: Targets, weights: Weights
) -> dict[str, Floats]:
    """The regression and its weighted corrections, as the coefficients that ``links`` takes."""
    design, trained = models.design, models.cases > 0
    weight = dict(zip(centre_priors(design), weights.centre, strict=True))
    spread = dict(zip(SPREAD_PRIORS, weights.spread, strict=False))
    factors = np.stack([1 + weight[source] + weight["local"] for source in design.sources.values()])
    slopes = factors * fit.slopes - weight["local"] * targets.slopes
    if design.fields:
        slopes += weight["less_shrunk"] * targets.less_shrunk
    slopes[0] += weight["level"]
    slopes *= trained
    means = or_zero(models.means[0])

    intercept = fit.bias + weight["offset"] * fit.typical_error
    intercept += weight["days_bias"] * fit.recent_biases[0]
    intercept += weight["weeks_bias"] * fit.recent_biases[1]
    count = len(design.forecast_terms)
    for slope, mean in zip(slopes[:count], means, strict=False):
        intercept -= slope * mean
    run_offset = sum(s * x for s, x in zip(slopes[count:], fit.anomalies[count:], strict=True))
    weeks_slope = weight["weeks_slope"] * fit.recent_slope
    intercept -= weeks_slope * or_zero(models.means[2, 0])
    slopes[0] += weeks_slope
    recent = or_zero(models.means[2, :count])
    recent_bias = intercept + sum(s * x for s, x in zip(slopes, recent, strict=False))
    slopes[0] += 1  # the regression is of the error, not of the outcome
    scale = np.exp(spread["constant"]) * fit.recent_error ** spread["recent_error"]
    of_fields = {
        "usual": means[design.field_terms],
        "deviation": models.deviations(),
        "spread_slope": weights.spread[len(SPREAD_PRIORS) :],
    }
    enough = np.maximum(models.cases, targets.cases) >= design.min_cases
    return {
        "intercept": np.where(enough, intercept, np.nan),
        **{f"slope_{name}": slopes[i] for i, name in enumerate(design.forecast_terms)},
        **{
            f"{kind}_{name}": rows[i]
            for kind, rows in of_fields.items()
            for i, name in enumerate(design.fields)
        },
        "run_offset": np.asarray(run_offset),
        **{name: weight[name] * fit.typical_error for name in design.bends},
        "recent_mean": recent[0],
        "recent_bias": recent_bias,
        "run_anomaly": fit.recent_anomaly,
        "typical_error": fit.typical_error,
        "usual_sd": np.where(trained, (means[1] + models.means[2, 1]) / 2, targets.usual_sd),
        "climate_mean": fit.climate_mean,
        "climate_sd": fit.climate_sd,
        "usual_scale": scale * fit.typical_error * fit.inflation * weights.width,
        "sd_exponent": spread["sd"],
        "anomaly_slope": spread["anomaly"] * trained,
        "degrees_of_freedom": weights.degrees_of_freedom,
        "training_cases": models.cases,
    }
