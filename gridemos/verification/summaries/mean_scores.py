"""Average the values of the common cases in one pass, and label the result."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gridemos.cube.cf.metadata import FORMAT_VERSION, flag_attrs
from gridemos.verification.lost_cases import REASONS
from gridemos.verification.summaries import events
from gridemos.verification.summaries.attributes import described
from gridemos.verification.summaries.case_values import CaseValues, Fields
from gridemos.verification.summaries.crps_decomposition import LEVELS
from gridemos.verification.summaries.reduction import Groups, reduce_cases
from gridemos.verification.summaries.totals import COMPARED, WITH_INTERVAL, Summary

_COUNTS = ("lost_cases", "lost_cases_by_reason", "masked_members")
#: For each field, the scores that it gives, with their dimensions besides those of thresholds.
_SCORES: dict[str, dict[str, tuple[str, ...]]] = {
    "crps": {"crps": ()},
    "status": {"lost_cases": (), "lost_cases_by_reason": ("reason",)},
    "twcrps": {"twcrps": ()},
    "twcrps_curve": {"twcrps_curve": ()},
    "mean": dict.fromkeys(("rmse", "bias", "coverage", "width"), ()),
    "quantiles": {
        **dict.fromkeys(("mae", "spread", "spread_skill_ratio"), ()),
        **dict.fromkeys(("crps_reliability", "crps_resolution", "crps_uncertainty"), ()),
        "quantile_score": ("quantile",),
        "pit_histogram": ("pit_bin",),
        **dict.fromkeys(("reliability_index", "ks_statistic", "ks_p_value"), ()),
    },
    "probability": {
        "brier_score": (),
        **dict.fromkeys(("brier_miscalibration", "brier_discrimination", "brier_uncertainty"), ()),
        "forecast_probability": ("probability_bin",),
        "observed_frequency": ("probability_bin",),
        "probability_share": ("probability_bin",),
        "roc_area": (),
        "hit_rate": ("decision_probability",),
        "false_alarm_rate": ("decision_probability",),
        "economic_value": ("cost_loss_ratio",),
    },
    "negative_probability": {"negative_probability": (), "max_negative_probability": ()},
    "regime": {"regime_share": ("regime",)},
    "energy_score": {"energy_score": ()},
    "variogram_score": {"variogram_score": ()},
}


@dataclass(frozen=True)
class Test:
    """How differences from a reference are tested."""

    #: The number of each run's issue day.
    day: xr.Variable
    reference: str
    confidence: float


def mean_scores(
    values: CaseValues,
    kept: tuple[Hashable, ...],
    groups: Groups | None = None,
    test: Test | None = None,
) -> xr.Dataset:
    """Every score that ``values`` give, along ``forecast``, the ``kept`` dimensions and groups."""
    cases, coords = values.cases, _coordinates(values.request.bins)
    fields: Fields = dict(values.shared)
    outputs: dict[Any, dict] = {"cases": {}}
    if test:
        fields["day"], outputs["days"] = test.day, {}
    for name, own in values.own.items():
        fields |= {(name, key): each for key, each in own.items()}
        for score, own_sizes in _outputs(values, name, coords, test).items():
            outputs[name, score] = own_sizes

    sizes = cases.observed.sizes
    reduced = [dim for dim in sizes if dim not in kept]
    summary = Summary(
        members=cases.members,
        factors={name: cases.in_units_of(name)[0] for name in cases.forecasts},
        cells=math.prod(sizes[dim] for dim in kept) * (groups.labels.size if groups else 1),
        cases=groups.most_cases({dim: sizes[dim] for dim in reduced})
        if groups
        else math.prod(sizes[dim] for dim in reduced),
        bins=values.request.bins,
        reference=test.reference if test else "",
        confidence=test.confidence if test else 0.95,
    )
    found = reduce_cases(
        fields,
        kept=kept,
        reduced=reduced,
        summarise=summary.summarise,
        conclude=summary.conclude,
        outputs=outputs,
        counts=("cases", "days", *((name, key) for name in cases.forecasts for key in _COUNTS)),
        groups=groups,
    )
    variables = _along_forecast(found, list(cases.forecasts), cases.units)
    for score in variables.keys() & {"coverage", "width"}:
        variables[score].attrs["nominal_coverage"] = values.request.coverage
    for score in variables.keys() & {"energy_score", "variogram_score"}:
        variables[score].attrs["joint"] = " ".join(map(str, values.request.joint))
    coords["forecast"] = xr.Variable("forecast", list(cases.forecasts), {"long_name": "forecast"})
    if groups:
        coords[groups.labels.dims[0]] = groups.labels
    for thresholds in filter(None, (values.request.thresholds, values.request.curve)):
        coords |= thresholds.coords
    dims = {dim for variable in variables.values() for dim in variable.dims}
    return xr.Dataset(
        variables,
        {name: coord for name, coord in coords.items() if set(coord.dims) <= dims},
        {
            "gridemos_format": FORMAT_VERSION,
            "gridemos_kind": "verification",
            **cases.description.quantity.to_attrs(),
            "averaged_over": " ".join(map(str, reduced)),
        },
    )


def _outputs(
    values: CaseValues, name: str, coords: Fields, test: Test | None
) -> dict[str, dict[Hashable, int]]:
    """The scores that follow from a forecast's fields, each with the sizes of its dimensions."""
    own, outputs = values.own[name], {}
    for field in (field for field in _SCORES if field in own):
        first = own[field].dims[:1] if field in ("twcrps", "twcrps_curve", "probability") else ()
        for score, dims in _SCORES[field].items():
            outputs[score] = {dim: own[field].sizes[dim] for dim in first}
            outputs[score] |= {dim: coords[dim].size for dim in dims}
    if any("masked" in fields for fields in values.own.values()):
        outputs |= {"fair_crps": {}, "masked_members": {}}
    if test:
        for score in (
            each for each in COMPARED if each in own and each in values.own[test.reference]
        ):
            for part in ("lower", "upper", "p_value"):
                outputs[f"{score}_difference_{part}"] = outputs[score]
        for score in (each for each in WITH_INTERVAL if each in outputs):
            outputs |= {f"{score}_lower": {}, f"{score}_upper": {}}
    return outputs


def _coordinates(bins: int) -> Fields:
    """The labels of every dimension that a score can have, apart from thresholds."""
    numbers = {
        "pit_bin": ((np.arange(bins) + 0.5) / bins, "PIT, centre of bin"),
        "probability_bin": (
            (np.arange(events.PROBABILITY_BINS) + 0.5) / events.PROBABILITY_BINS,
            "forecast probability, centre of bin",
        ),
        "quantile": (LEVELS, "quantile level"),
        "decision_probability": (events.DECISIONS, "probability from which an event is forecast"),
        "cost_loss_ratio": (events.COST_LOSS_RATIOS, "cost of acting over loss from the event"),
    }
    coords = {
        dim: xr.Variable(dim, labels, {"long_name": long_name, "units": "1"})
        for dim, (labels, long_name) in numbers.items()
    }
    regime = flag_attrs({0: "below_threshold", 1: "at_or_above_threshold"}, "regime")
    return coords | {
        "regime": xr.Variable("regime", regime["flag_values"], regime),
        "reason": xr.Variable("reason", list(REASONS), {"long_name": "why a case was lost"}),
    }


def _along_forecast(found: Fields, names: list[str], units: str | None) -> Fields:
    """One variable a score, with NaN for a forecast that does not have it."""
    variables = {}
    for key, example in found.items():
        if isinstance(key, str):
            variables[key] = described(key, example, units)
        elif (score := key[1]) not in variables:
            rows = [
                found[name, score].data if (name, score) in found else example.data * np.nan
                for name in names
            ]
            stacked = xr.Variable(("forecast", *example.dims), np.stack(rows))
            variables[score] = described(score, stacked, units)
    return variables
