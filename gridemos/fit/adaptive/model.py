"""The design that a specification stands for, and the names and meanings of its coefficients."""

import math

import numpy as np
import xarray as xr

from gridemos.core.adaptive import links
from gridemos.core.adaptive.blend import SPREAD_PRIORS, centre_priors
from gridemos.core.adaptive.design import OWN_RUN, SEASON, Design
from gridemos.core.adaptive.scan import shared_rows
from gridemos.core.fitting import Status
from gridemos.cube.axes import Axes
from gridemos.cube.cf.metadata import flag_attrs
from gridemos.cube.layout import Array, from_canonical
from gridemos.cube.time.instants import DAY
from gridemos.errors import InputError
from gridemos.fit.coefficients import described, status_name
from gridemos.model.predictors import year_days
from gridemos.model.specification import Specification

_MEANINGS = {
    "intercept": "intercept of the centre",
    "run_offset": "what earlier runs and the newest observation add to this run's centre",
    "lower_bend": "shift of the location where the centre is on the lower limit",
    "upper_bend": "shift of the location where the centre is on the upper limit",
    "recent_mean": "mean of the ensemble mean over the last weeks",
    "recent_bias": "what the centre adds to the ensemble mean in the weather of the last weeks",
    "run_anomaly": "this run's ensemble mean less that of the last weeks",
    "typical_error": "mean absolute error out of sample",
    "usual_sd": "usual standard deviation of the ensemble",
    "climate_mean": "mean of the observations",
    "climate_sd": "standard deviation of the observations",
    "usual_scale": "scale at the usual ensemble spread and the climate's mean",
    "sd_exponent": "power of the relative ensemble spread in the scale",
    "anomaly_slope": "slope of the log scale on the standardised centre",
    "degrees_of_freedom": "degrees of freedom",
    "training_cases": "number of the location's own training cases",
}
_WEIGHT_MEANINGS = {
    "local": "further weight of the slopes' departure from the pooled ones",
    "days_bias": "weight of the bias of the last days",
    "weeks_bias": "weight of the bias of the last weeks",
    "weeks_slope": "weight of the slope of the last weeks",
    "recent_error": "power of the relative size of recent errors in the scale",
}


def seconds(times: np.ndarray) -> np.ndarray:
    return times.astype(f"{times.dtype.kind}8[s]").astype(np.int64)


def design_of(spec: Specification, axes: Axes, *, mass_at_limits: bool) -> Design:
    """The design for a cube with these axes. To predict, its leads need not be those trained."""
    order = np.argsort(axes.leads)
    design = Design(
        leads=np.array(spec.predictor_leads or seconds(axes.leads[order])),
        waits=seconds(axes.end_leads[order] + spec.obs_delay),
        family=spec.model,
        limits=spec.families[0].training_distribution.limits,
        mass_at_limits=mass_at_limits,
        half_life=spec.half_life or math.inf,
        min_cases=spec.cases_needed(spec.families[0]),
        groups=tuple(row for row in spec.group_rows if row != "mean"),
        fields=spec.centre_terms,
        whole_runs=bool(spec.predictor_leads),
        refit_days=int((spec.refit_every or DAY) // DAY),
        degrees_of_freedom=spec.df,
        year_days=year_days(axes.calendar),
    )
    own = ("mean", "sd", "scale", *SEASON, *OWN_RUN, *design.groups)
    if taken := [name for name in design.fields if name in own or name.startswith("lead_")]:
        raise InputError(f"The model has a term of its own called {taken[0]!r}. Rename the field.")
    return design


def table_rows(spec: Specification, design: Design) -> list[str]:
    """The statistics that the design takes, in its order."""
    return ["mean", "variance", *design.groups, *(f"centre_{term}" for term in spec.centre_terms)]


def unpack(
    design: Design, spec: Specification, axes: Axes, fitted: Array, shared: Array
) -> dict[str, xr.Variable]:
    """Name the rows of the coefficients and the pool's weights, both in canonical order."""
    on_scale = f", for values to the power {spec.power:g}" if spec.power else ""
    variables = {}
    for row, name in enumerate(links.coefficient_names(design)):
        kind, _, term = name.partition("_")
        by_kind = {
            "slope": f"slope of the centre on {term}",
            "usual": f"usual value of {term}",
            "deviation": f"standard deviation of {term}",
            "spread": f"slope of the log scale on standardised {term.removeprefix('slope_')}",
        }
        variables[name] = from_canonical(fitted[row], axes)
        variables[name].attrs["long_name"] = (_MEANINGS.get(name) or by_kind[kind]) + on_scale

    rows = shared_rows(design).views(np.arange(len(shared)))
    positions = dict(zip(centre_priors(design), rows["centre"], strict=True))
    positions["recent_error"] = rows["spread"][list(SPREAD_PRIORS).index("recent_error")]
    sources = {name: f"weight of the terms of {name}" for name in design.sources.values()}
    for name, meaning in (sources | _WEIGHT_MEANINGS).items():
        weight = from_canonical(shared[int(positions[name])] + (name in sources), axes)
        weight = weight.isel(dict.fromkeys(axes.location, 0))
        weight.attrs = {"long_name": f"{meaning}, learned out of sample", "units": "1"}
        variables[f"weight_{name}"] = weight

    for field, row in zip(design.fields, rows["importance"], strict=True):
        importance = from_canonical(shared[int(row)], axes).isel(dict.fromkeys(axes.location, 0))
        meaning = f"how far {field} moves the centre, in typical errors"
        variables[f"importance_{field}"] = described(importance, meaning, "1")

    cases = variables["training_cases"] = variables["training_cases"].astype("i4")
    cases.attrs["long_name"] = _MEANINGS["training_cases"]
    status = np.where(cases.data > 0, np.int8(Status.FITTED), np.int8(Status.PRIOR_ONLY))
    status = np.where(np.isnan(variables["intercept"].data), np.int8(Status.TOO_FEW_CASES), status)
    flags = flag_attrs({each.value: each.name.lower() for each in Status}, "outcome of the fit")
    variables[status_name(spec.families[0])] = xr.Variable(cases.dims, status, flags)
    return variables
