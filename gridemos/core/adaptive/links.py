"""From the coefficients of the adaptive model to the parameters of a distribution."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridemos.core.adaptive.design import Design
from gridemos.core.family import Floats

Coefficients = Mapping[str, Floats]
Terms = Floats | Sequence[Floats]

# An ensemble far wider than any that was trained on sets a floor to the scale.
_USUAL_SDS, _SHARE_OF_EXCESS = 3.0, 0.4
#: A field counts up to this many standard deviations from its usual value.
FIELD_REACH = 5.0
_SPREAD_REACH = 3.0


def coefficient_names(design: Design) -> tuple[str, ...]:
    return (
        "intercept",
        *(f"slope_{term}" for term in design.forecast_terms),
        *(
            f"{kind}_{field}"
            for field in design.fields
            for kind in ("usual", "deviation", "spread_slope")
        ),
        "run_offset",
        *design.bends,
        # These three only serve to carry the others to places without observations.
        "recent_mean",
        "recent_bias",
        "run_anomaly",
        "typical_error",
        "usual_sd",
        "climate_mean",
        "climate_sd",
        "usual_scale",
        "sd_exponent",
        "anomaly_slope",
        *(["degrees_of_freedom"] if design.family == "t" else []),
        "training_cases",
    )


class Fields(NamedTuple):
    """What the user's fields give to a forecast. A missing field counts as its usual value."""

    #: (field, ...), in standard deviations from the usual value.
    anomalies: Floats
    #: Σ slope · field, and the same for the log scale.
    centre: Floats | float
    log_scale: Floats | float

    @property
    def spread_terms(self) -> Floats:
        return np.clip(self.anomalies, -_SPREAD_REACH, _SPREAD_REACH)


def fields_of(design: Design, coefficients: Coefficients, terms: Terms) -> Fields:
    if not design.fields:
        return Fields(np.empty((0, *np.shape(terms[0]))), 0.0, 0.0)

    def stacked(kind: str) -> Floats:
        return np.array([coefficients[f"{kind}_{name}"] for name in design.fields], np.float64)

    usual, deviation = stacked("usual"), stacked("deviation")
    anomalies = terms[design.field_terms] - usual
    anomalies /= deviation
    anomalies[~np.isfinite(anomalies)] = 0.0
    parts = np.clip(anomalies, -FIELD_REACH, FIELD_REACH)
    parts *= deviation
    parts += usual
    parts *= stacked("slope")
    # Python's sum adds in one order, whatever the shape of the block.
    fields = Fields(anomalies, sum(parts), 0.0)
    log_scale = sum(stacked("spread_slope") * fields.spread_terms)
    return fields._replace(log_scale=np.clip(log_scale, -1, 1))


def centre_of(design: Design, coefficients: Coefficients, terms: Terms, fields: Fields) -> Floats:
    """intercept + run_offset + Σ slope · term."""
    centre = coefficients["intercept"] + coefficients["run_offset"]
    for name, term in zip(design.terms[: design.field_terms.start], terms, strict=False):
        centre = centre + coefficients[f"slope_{name}"] * term
    return centre + fields.centre


def nearness(design: Design, coefficients: Coefficients, centre: Floats) -> dict[str, Floats]:
    """For each limit with a mass: 1 on it, and falling to 0 within a few typical errors.

    The centre estimates the mean of the censored outcome, which cannot pass a limit. The location
    must, to put most of the probability there.
    """
    error = coefficients["typical_error"]
    return {
        name: np.exp(-np.maximum(sign * (centre - limit), 0.0) / error)
        for name, (limit, sign) in design.bends.items()
    }


def relative_sd(sd: Floats, usual_sd: Floats, typical_error: Floats) -> Floats:
    """The ensemble's sd over its usual one, kept away from zero."""
    floor = 0.3 * usual_sd + 0.05 * typical_error
    return (sd + floor) / (usual_sd + floor)


def spread_terms(coefficients: Coefficients, centre: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """The log of the relative sd, and the centre as a standardised anomaly."""
    anomaly = (centre - coefficients["climate_mean"]) / coefficients["climate_sd"]
    relative = relative_sd(sd, coefficients["usual_sd"], coefficients["typical_error"])
    return np.clip(np.log(relative), -3.0, 3.0), np.clip(anomaly, -3.0, 3.0)


def parameters(
    design: Design, coefficients: Coefficients, terms: Terms, fields: Fields | None = None
) -> tuple[Floats, Floats]:
    """The location and the scale. ``fields`` saves finding them again."""
    fields = fields or fields_of(design, coefficients, terms)
    location = centre = centre_of(design, coefficients, terms, fields)
    for name, near in nearness(design, coefficients, centre).items():
        location = location + coefficients[name] * near
    log_sd, anomaly = spread_terms(coefficients, centre, terms[1])
    exponent = coefficients["sd_exponent"] * log_sd + coefficients["anomaly_slope"] * anomaly
    exponent += fields.log_scale
    floor = _SHARE_OF_EXCESS * (terms[1] - _USUAL_SDS * coefficients["usual_sd"])
    return location, np.maximum(coefficients["usual_scale"] * np.exp(exponent), floor)
