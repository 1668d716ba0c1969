"""The variables of a Dataset of coefficients, and their order in a packed result.

A *packed* result holds all of them as the rows of one array, which is what one Dask task gives.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from gridemos.core.family import Family
from gridemos.core.fitting import Status
from gridemos.cube.cf.metadata import Quantity, finish, flag_attrs, format_number, with_sources
from gridemos.cube.cf.names import Labelled, coordinate
from gridemos.cube.cf.units import power, ratio
from gridemos.cube.description import Description
from gridemos.fit.member_statistics import Statistics
from gridemos.model.groups import GROUP
from gridemos.model.predictors import TERM_POWERS
from gridemos.model.specification import Specification

SITE_BIAS = "site_bias"
_DIAGNOSTICS = 3  # training score, training cases, status


class Coefficient(NamedTuple):
    """One coefficient of a family's links."""

    #: Its variable. The slopes of all groups share one, along `GROUP`.
    name: str
    long_name: str
    units: str | None
    kind: Literal["intercept", "group", "centre", "spread", "shape"]
    #: The position of its link among the arguments of `Links.parameters`.
    link: int
    #: The statistic that it multiplies, if any.
    row: str | None = None


def coefficients_of(
    spec: Specification, family: Family, units: str | None = None
) -> list[Coefficient]:
    """A family's coefficients in the estimator's order, for a quantity in ``units``."""
    links, name = family.links, family.name

    def of_link(exponent: int, term: str | None = None) -> str | None:
        """The units of a link with this power of the quantity's, or of its slope on ``term``."""
        exponent -= TERM_POWERS.get(term or "", 0)
        own = "1" if exponent == 0 else power(units, exponent) if units else None
        if term is None or term in TERM_POWERS:
            return own
        field = dict(spec.predictor_units)[term]
        return ratio(own, field) if own and field else None

    spread, statistic = links.spread_power, links.spread_statistic
    table: list[tuple] = [
        (f"{name}_intercept", "intercept of the centre", of_link(1), "intercept", 0)
    ]
    for row in spec.group_rows:
        table.append(
            (f"{name}_slope", "slope of the centre on the group mean", "1", "group", 0, row)
        )
    for term in spec.centre_terms:
        described = f"{name}_slope_{term}", f"slope of the centre on {term}", of_link(1, term)
        table.append((*described, "centre", 0, f"centre_{term}"))
    described = f"{name}_spread_intercept", "intercept of the spread", of_link(spread)
    table.append((*described, "spread", 1))
    described = (
        f"{name}_spread_slope",
        f"slope of the spread on the ensemble {statistic}",
        of_link(spread - (2 if statistic == "variance" else 1)),
    )
    table.append((*described, "spread", 1, statistic))
    for term in spec.spread_terms:
        described = (
            f"{name}_spread_slope_{term}",
            f"slope of the spread on {term}",
            of_link(spread, term),
        )
        table.append((*described, "spread", 1, f"spread_{term}"))
    if links.shape:
        table.append((f"{name}_{links.shape.name}", "shape", "1", "shape", 2))
    return [Coefficient(*each) for each in table]


def score_name(family: Family) -> str:
    return f"{family.name}_training_score"


def status_name(family: Family) -> str:
    return f"{family.name}_status"


def packed_rows(spec: Specification) -> list[slice]:
    """For each family, its rows in a packed result."""
    sizes = [spec.coefficient_count(family) + _DIAGNOSTICS for family in spec.families]
    edges = np.cumsum([0, *sizes]).tolist()
    return [slice(edges[i], edges[i + 1]) for i in range(len(sizes))]


def result_attrs(
    kind: str, spec: Specification, quantity: Quantity, ensemble_size: int
) -> dict[str, Any]:
    """The attributes that make coefficients and predictions describe themselves."""
    attrs = {
        "title": f"EMOS {kind} for {quantity.label}",
        "gridemos_kind": kind,
        "ensemble_size": int(ensemble_size),
        **quantity.to_attrs(),
        **spec.to_attrs(),
    }
    return attrs | {"gridemos_format": format_number(attrs)}


def label_coefficients(
    coefficients: dict[str, xr.Variable],
    statistics: Statistics,
    spec: Specification,
    *inputs: Labelled,
) -> xr.Dataset:
    """Make a Dataset of the coefficients that were fitted for the runs of ``statistics``."""
    description = statistics.description
    labels = _without_runs(description) if spec.window is None else description.cases
    dims = {dim for variable in coefficients.values() for dim in variable.dims}
    unused = [
        name for name, coord in labels.coords.variables.items() if not set(coord.dims) <= dims
    ]
    # A variable that is named like its dimension becomes a coordinate.
    groups = xr.Variable(GROUP, list(spec.group_labels), {"long_name": "group of members"})
    result = xr.Dataset(
        coefficients | {GROUP: groups},
        labels.drop_vars([*unused, GROUP], errors="ignore").coords,
        result_attrs("coefficients", spec, description.quantity, statistics.ensemble_size)
        | description.period.to_attrs(),
    )
    return with_sources(finish(result, description.cases, description.axes), *inputs)


def _without_runs(description: Description) -> xr.DataArray:
    """The labels of a static fit: the leads stay and the dates go."""
    cases, axes = description.cases, description.axes
    dated = [name for name, coord in cases.coords.variables.items() if coord.dtype.kind == "M"]
    labels = cases.drop_vars({*dated, *filter(None, (axes.names.issue, axes.names.valid))})
    stated = axes.names.lead and axes.run not in coordinate(cases, axes.names.lead).dims
    if stated or axes.lead_assumed or not axes.timed:
        return labels
    lead = xr.Variable(
        axes.lead or (),
        axes.leads if axes.lead else axes.leads[0],
        {"standard_name": "forecast_period"},
    )
    return labels.assign_coords({axes.names.lead or "forecast_period": lead})


def described(variable: xr.Variable, long_name: str, units: str | None) -> xr.Variable:
    attrs = {"long_name": long_name} | ({"units": units} if units else {})
    return xr.Variable(variable.dims, variable.data, attrs)


def unpack(packed: xr.Variable, spec: Specification, units: str | None) -> dict[str, xr.Variable]:
    """Name and describe the rows (the first dimension) of a packed result."""
    variables: dict[str, xr.Variable] = {}
    for family, rows in zip(spec.families, packed_rows(spec), strict=True):
        title, score = family.long_name, spec.score or family.default_score
        for row, each in enumerate(coefficients_of(spec, family, units), rows.start):
            if each.name in variables:  # the slope of a further group
                continue
            values = packed[row]
            if each.kind == "group":
                slopes = packed[row : row + len(spec.group_labels)]
                values = xr.Variable((GROUP, *values.dims), slopes.data)
            variables[each.name] = described(values, f"{title}: {each.long_name}", each.units)
        scores, cases, status = (packed[row] for row in range(rows.stop - _DIAGNOSTICS, rows.stop))
        score_units = "1" if score == "log" else units and power(units, 1)
        variables[score_name(family)] = described(
            scores, f"{title}: mean training score ({score})", score_units
        )
        variables[f"{family.name}_training_cases"] = described(
            cases.astype("i4"), f"{title}: number of training cases", "1"
        )
        meanings = {status.value: status.name.lower() for status in Status}
        variables[status_name(family)] = xr.Variable(
            status.dims,
            status.data.astype("i1"),
            flag_attrs(meanings, f"{title}: outcome of the fit"),
        )
    return variables
