"""Score forecasts on their common cases in one pass over the data."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gridemos.core.distributions.empirical import in_precision_of
from gridemos.cube.cf.metadata import FORMAT_VERSION, can_be_negative, flag_attrs
from gridemos.cube.description import description_of
from gridemos.forecast.evaluation import evaluate, evaluate_together
from gridemos.verification.cases import Cases, member_count
from gridemos.verification.score_options import Thresholds
from gridemos.verification.scores import observed_for, rank
from gridemos.verification.summaries.attributes import described
from gridemos.verification.summaries.reduction import reduce_cases
from gridemos.verification.summaries.totals import PROBABILITY_BINS, TESTED, Summary

Fields = dict[Any, xr.Variable]

# P(X < 0) is the CDF at this value, which float32 can still tell from a calm of exactly 0.
_JUST_BELOW_ZERO = -1e-30
_NO_ARGUMENT = xr.Variable((), 0.0)


@dataclass(frozen=True)
class Request:
    """What to score besides the CRPS. ``bins=0`` asks for nothing else."""

    coverage: float = math.nan
    bins: int = 0
    thresholds: Thresholds | None = None
    curve: Thresholds | None = None
    seed: int = 0
    #: With each case's issue day, differences from the reference are tested.
    day: xr.Variable | None = None
    reference: str = ""
    confidence: float = 0.95


def mean_scores(cases: Cases, kept: tuple[Hashable, ...], request: Request) -> xr.Dataset:
    """Every score asked for, along ``forecast`` and the ``kept`` dimensions."""
    fields: Fields = {"weights": cases.weights}
    outputs: dict[Any, dict] = {"cases": {}}
    if request.thresholds:
        observed = cases.observed.variable
        levels = request.thresholds.values.to_base_variable()
        fields["event"] = levels.copy(data=in_precision_of(levels.data, observed.data)) < observed
    if request.day is not None:
        fields["day"], outputs["days"] = request.day, {}
    for name in cases.forecasts:
        own = _fields(cases, name, request)
        fields |= {(name, key): values for key, values in own.items()}
        outputs |= {(name, key): sizes for key, sizes in _outputs(own, request).items()}

    sizes = cases.observed.sizes
    reduced = [dim for dim in sizes if dim not in kept]
    summary = Summary(
        forecasts=tuple(cases.forecasts),
        cells=math.prod(sizes[dim] for dim in kept),
        cases=math.prod(sizes[dim] for dim in reduced),
        bins=request.bins,
        members={name: member_count(each) or 0 for name, each in cases.forecasts.items()},
        factors={name: cases.in_units_of(name)[0] for name in cases.forecasts},
        reference=request.reference,
        confidence=request.confidence,
    )
    found = reduce_cases(
        fields,
        kept=kept,
        reduced=reduced,
        summarise=summary.summarise,
        conclude=summary.conclude,
        outputs=outputs,
        counts=("cases", "days"),
    )
    result = _along_forecast(found, cases, request)
    result.attrs["averaged_over"] = " ".join(map(str, reduced))
    return result


def _fields(cases: Cases, name: str, request: Request) -> Fields:
    """One forecast's values for each case, in its own units."""
    forecast, (factor, offset) = cases.forecasts[name], cases.in_units_of(name)
    paired = (
        cases.observed
        if (factor, offset) == (1, 0)
        else observed_for(description_of(forecast), cases.observed)
    )
    observed = paired.variable
    if not request.bins:
        return {"crps": evaluate(forecast, "crps", observed)}

    questions = _questions(request, factor, offset, signed=can_be_negative(cases.first))
    if isinstance(forecast, xr.Dataset):
        questions["pit"] = "pit", _NO_ARGUMENT
        answers = evaluate_together(forecast, observed, list(questions.values()))
        fields = dict(zip(questions, answers, strict=True))
        if "regime" in forecast:
            fields["regime"] = forecast.variables["regime"]
    else:
        fields = {}
        for key, (formula, argument) in questions.items():
            given = [observed] * (formula in ("crps", "twcrps"))
            given += [argument] * (argument is not _NO_ARGUMENT)
            fields[key] = evaluate(forecast, formula, *given)
        fields["rank"] = rank(forecast, paired, seed=request.seed).variable
        # The rank of infinity is one more than the number of members that are not missing.
        top = evaluate(forecast, "rank", xr.Variable((), np.inf), xr.Variable((), 0.0))
        fields["present"] = top - 1
    return fields | {"observed": observed}


def _questions(
    request: Request, factor: float, offset: float, *, signed: bool
) -> dict[str, tuple[str, xr.Variable]]:
    """For each field, the formula that gives it and its thresholds or levels."""
    levels = xr.Variable("quantile", 0.5 + np.array([-0.5, 0.0, 0.5]) * request.coverage)
    questions = {
        "crps": ("crps", _NO_ARGUMENT),
        "mean": ("mean", _NO_ARGUMENT),
        "quantiles": ("quantile", levels),
    }
    for key, thresholds in (("twcrps", request.thresholds), ("twcrps_curve", request.curve)):
        if thresholds:
            levels = xr.Variable(thresholds.values.dims, thresholds.values.data * factor + offset)
            questions[key] = "twcrps", levels
            if key == "twcrps":
                questions["probability"] = "exceedance", levels
    if not signed:
        questions["negative_probability"] = "cdf", xr.Variable((), _JUST_BELOW_ZERO)
    return questions


def _outputs(fields: Fields, request: Request) -> dict[str, dict]:
    """The scores that follow from ``fields``, each with the sizes of its own dimensions."""
    outputs: dict[str, dict] = {"crps": {}}
    if not request.bins:
        return outputs
    if request.thresholds:
        levels = dict(request.thresholds.values.sizes)
        outputs |= {"twcrps": levels, "brier_score": levels}
        for name in ("forecast_probability", "observed_frequency", "probability_share"):
            outputs[name] = {**levels, "probability_bin": PROBABILITY_BINS}
    if request.curve:
        outputs["twcrps_curve"] = dict(request.curve.values.sizes)
    plain = ["mae", "rmse", "bias", "coverage", "width", "reliability_index"]
    plain += ["ks_statistic", "ks_p_value"]
    if "negative_probability" in fields:
        plain += ["negative_probability", "max_negative_probability"]
    outputs |= {name: {} for name in plain}
    outputs["pit_histogram"] = {"pit_bin": request.bins}
    if "regime" in fields:
        outputs["regime_share"] = {"regime": 2}
    if request.day is not None:
        for score in [name for name in TESTED if name in outputs]:
            for part in ("lower", "upper", "p_value"):
                outputs[f"{score}_difference_{part}"] = outputs[score]
    return outputs


def _along_forecast(found: Fields, cases: Cases, request: Request) -> xr.Dataset:
    units = cases.units
    variables = {}
    for key, example in found.items():
        if isinstance(key, str):
            variables[key] = described(key, example, units)
        elif (score := key[1]) not in variables:
            rows = [
                found[name, score] if (name, score) in found else example * np.nan
                for name in cases.forecasts
            ]
            variables[score] = described(score, xr.Variable.concat(rows, "forecast"), units)
    result = xr.Dataset(
        variables, {"forecast": ("forecast", list(cases.forecasts), {"long_name": "forecast"})}
    )
    for thresholds in filter(None, (request.thresholds, request.curve)):
        result = result.assign_coords(thresholds.coords)
    for dim, long_name in (("pit_bin", "PIT"), ("probability_bin", "forecast probability")):
        if dim in result.dims:
            centres = (np.arange(result.sizes[dim]) + 0.5) / result.sizes[dim]
            result.coords[dim] = (
                dim,
                centres,
                {"long_name": f"{long_name}, centre of bin", "units": "1"},
            )
    if "regime" in result.dims:
        attrs = flag_attrs({0: "below_threshold", 1: "at_or_above_threshold"}, "regime")
        result.coords["regime"] = "regime", attrs["flag_values"], attrs
    if request.bins:
        for score in ("coverage", "width"):
            result[score].attrs["nominal_coverage"] = request.coverage
    result.attrs = {
        "gridemos_format": FORMAT_VERSION,
        "gridemos_kind": "verification",
        **cases.description.quantity.to_attrs(),
    }
    return result
