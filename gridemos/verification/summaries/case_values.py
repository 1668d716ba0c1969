"""What each forecast says about each case: the values that the summaries are made of."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gridemos.cube.cf.metadata import can_be_negative, quantity_of
from gridemos.cube.cf.quantities import Kind
from gridemos.cube.description import description_of
from gridemos.forecast.broadcasting import over_cases
from gridemos.forecast.evaluation import NO_ARGUMENT, evaluate, evaluate_together
from gridemos.forecast.ties import exceeds, tie_margin
from gridemos.predict.parameters import Outcome
from gridemos.verification import multivariate
from gridemos.verification.cases import Cases
from gridemos.verification.lost_cases import Scored
from gridemos.verification.rounding import resolution_in
from gridemos.verification.score_options import (
    ScoreOptions,
    Thresholds,
    bins_for,
    coverage_for,
    joint_dimensions,
    thresholds_for,
)
from gridemos.verification.scores import (
    covered_share,
    has_point_masses,
    observed_for,
    pit_values,
    rank_values,
)
from gridemos.verification.summaries.crps_decomposition import LEVELS, MOST_MEMBERS

Fields = dict[Any, xr.Variable]

# P(X < 0) is the CDF at this value, which float32 can still tell from a calm of exactly 0.
_JUST_BELOW_ZERO = -1e-30


@dataclass(frozen=True)
class Request:
    """The options of ``verify`` that decide what is evaluated, checked and filled in."""

    coverage: float
    bins: int
    thresholds: Thresholds | None = None
    curve: Thresholds | None = None
    #: The step that the observations are rounded to.
    resolution: float | None = None
    #: The dimensions of the energy and variogram scores.
    joint: tuple[Hashable, ...] = ()
    seed: int = 0

    @classmethod
    def of(cls, cases: Cases, options: ScoreOptions, kept: tuple[Hashable, ...]) -> "Request":
        return cls(
            coverage=coverage_for(cases, options["coverage"]),
            bins=bins_for(cases, options["bins"]),
            thresholds=thresholds_for(cases, options["thresholds"]),
            resolution=resolution_in(cases.units, options["obs_resolution"]),
            joint=joint_dimensions(cases, options["joint"], kept),
            seed=options["seed"],
        )


@dataclass(frozen=True)
class CaseValues:
    """Fields that all forecasts share, and each one's own, which are in its own units."""

    cases: Cases
    request: Request
    shared: Fields = field(default_factory=dict)
    own: dict[str, Fields] = field(default_factory=dict)

    def only(self, *keys: str) -> "CaseValues":
        """Some of the fields and the CRPS, to average them in another way at little cost."""
        wanted = {"weights", "observed", "crps", *keys}

        def chosen(fields: Fields) -> Fields:
            return {key: values for key, values in fields.items() if key in wanted}

        own = {name: chosen(fields) for name, fields in self.own.items()}
        return CaseValues(self.cases, self.request, chosen(self.shared), own)

    def scored(self, name: str) -> Scored:
        own = self.own[name]
        return Scored(own["crps"], own["status"], "regime" in own, self.cases.in_units_of(name)[0])


def case_values(cases: Cases, request: Request) -> CaseValues:
    """Evaluate every forecast. Lazy forecasts give lazy values."""
    observed = cases.observed.variable
    shared = {"weights": cases.weights, "observed": observed}
    if request.thresholds:
        shared["event"] = over_cases(
            partial(exceeds, cases.units), observed, request.thresholds.values, dtype=bool
        )
    own = {name: _of_forecast(cases, name, request) for name in cases.forecasts}
    if request.joint:
        common = cases.weights > 0
        for fields in own.values():
            common = common & fields["crps"].notnull()
        for name, forecast in cases.forecasts.items():
            if isinstance(forecast, xr.DataArray):
                own[name] |= _joint_scores(forecast, own[name]["observed"].where(common), request)
    return CaseValues(cases, request, shared, own)


def _of_forecast(cases: Cases, name: str, request: Request) -> Fields:
    forecast, (factor, offset) = cases.forecasts[name], cases.in_units_of(name)
    paired = cases.observed
    if (factor, offset) != (1, 0):
        paired = observed_for(description_of(forecast), paired)
    observed, members = paired.variable, cases.members[name]
    resolution = request.resolution and request.resolution * factor
    if isinstance(forecast, xr.DataArray):
        masses = quantity_of(forecast).kind in (Kind.AMOUNT, Kind.FRACTION)
    else:
        masses = has_point_masses(forecast)

    formulas = _formulas(request, factor, offset)
    if not can_be_negative(cases.first):
        formulas["negative_probability"] = "cdf", xr.Variable((), _JUST_BELOW_ZERO)
    if members:
        formulas |= {key: (key, NO_ARGUMENT) for key in ("fair_crps", "std", "present", "masked")}
        if members <= MOST_MEMBERS:
            # Ensembles of different sizes cannot share the name of a dimension.
            rows = xr.Variable(f"order_of_{members}", np.zeros(members))
            formulas["sorted_members"] = "sorted_members", rows
    elif not (resolution or masses):
        formulas["pit"] = "pit", NO_ARGUMENT
    fields = evaluate_together(forecast, observed, formulas)

    if isinstance(forecast, xr.DataArray):
        fields["rank"] = rank_values(forecast, paired, resolution, request.seed)
        fields["status"] = over_cases(_status_of_members, fields["masked"], dtype=np.int8)
    else:
        fields["std"] = evaluate(forecast, "std")
        fields["status"] = Scored.of(forecast, fields["crps"]).status
        if resolution or masses:
            fields["pit"] = pit_values(forecast, paired, resolution, request.seed)
        if "regime" in forecast:
            fields["regime"] = forecast.variables["regime"]
    if masses:
        fields["covered"] = covered_share(forecast, paired, fields.get("present"), request.coverage)
    margin = over_cases(partial(tie_margin, quantity_of(forecast).units), observed)
    return fields | {"observed": observed, "tie_margin": margin}


def _formulas(request: Request, factor: float, offset: float) -> dict[str, tuple[str, xr.Variable]]:
    """For each field, the formula that gives it and its thresholds or levels."""
    central = xr.Variable("end", 0.5 + np.array([-0.5, 0.5]) * request.coverage)
    formulas = {
        "crps": ("crps", NO_ARGUMENT),
        "mean": ("mean", NO_ARGUMENT),
        "interval": ("quantile", central),
        "quantiles": ("quantile", xr.Variable("quantile", LEVELS)),
    }
    for key, thresholds in (("twcrps", request.thresholds), ("twcrps_curve", request.curve)):
        if thresholds:
            levels = xr.Variable(thresholds.values.dims, thresholds.values.data * factor + offset)
            formulas[key] = "twcrps", levels
            if key == "twcrps":
                formulas["probability"] = "exceedance", levels
    return formulas


def _status_of_members(masked: np.ndarray) -> np.ndarray:
    """Why an ensemble would have lost each case."""
    return np.where(masked > 0, Outcome.IMPLAUSIBLE, Outcome.FORECAST_MISSING).astype(np.int8)


def _joint_scores(ensemble: xr.DataArray, observed: xr.Variable, request: Request) -> Fields:
    scores = {"energy_score": multivariate.energy}
    size = math.prod(observed.sizes[dim] for dim in request.joint)
    if size <= multivariate.MOST_VARIOGRAM_VALUES:
        scores["variogram_score"] = multivariate.variogram
    return {
        name: multivariate.joint_score(score, ensemble, observed, request.joint)
        for name, score in scores.items()
    }
