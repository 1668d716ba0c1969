"""Reduce an ensemble to the few numbers a case that fitting and prediction need."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from gridemos.core.distributions.power import raised
from gridemos.core.statistics import dry_share, mean_difference, reduce_members
from gridemos.cube.axes import STATISTIC, missing_members, needs_members
from gridemos.cube.cf.metadata import Quantity, with_dimension, with_sources
from gridemos.cube.cf.quantities import Kind
from gridemos.cube.cf.units import conversion, stated
from gridemos.cube.cf.valid_range import (
    has_physical_range,
    mask_implausible,
    valid_range,
    warn_of_implausible,
)
from gridemos.cube.description import Description, description_of
from gridemos.cube.indexing import as_indexer
from gridemos.cube.remedies import by_xarray
from gridemos.cube.set_axes import with_time_standard_names
from gridemos.cube.space.locations import match_locations
from gridemos.errors import InputError, Option, warn
from gridemos.fit.dask.blocks import over_members, value_by_value
from gridemos.fit.dask.memory import STORED_CHUNK_BYTES
from gridemos.model.groups import GROUP, group_of_each_member
from gridemos.model.predictors import field_terms, predictor_terms
from gridemos.model.specification import Specification

# An everyday amount of each kind of quantity, in each of the units that it may be converted from.
_TYPICAL = {Kind.AMOUNT: ("mm", "mm h-1"), Kind.FRACTION: ("10 %",), Kind.SPEED: ("m s-1",)}
# The log link adds this share of it to the ensemble's spread, which may be zero.
_LEAST_SPREAD = 1e-3
# The share of observations that may lie far above the upper limit without a warning.
_MOST_FAR_BEYOND = 0.1
_MEMBER = "_member"


@dataclass(frozen=True, eq=False)
class Statistics:
    """The statistics of every case. They carry no coordinates, which are slow to attach."""

    #: One row for each of ``labels``, along `STATISTIC`.
    table: xr.Variable
    labels: tuple[str, ...]
    description: Description
    ensemble_size: int

    @classmethod
    def of(cls, array: xr.DataArray) -> "Statistics":
        """The reverse of `labelled`."""
        labels = tuple(array[STATISTIC].values.tolist())
        return cls(array.variable, labels, description_of(array), array.attrs["ensemble_size"])

    def labelled(self) -> xr.DataArray:
        cases = self.description.cases
        attrs = cases.attrs | {"ensemble_size": self.ensemble_size}
        coords = with_dimension(cases.coords, xr.Variable(STATISTIC, list(self.labels)))
        array = xr.DataArray(self.table.data, coords, self.table.dims, attrs=attrs)
        array.name = cases.name  # even None, where xarray would take the Dask array's name
        return with_sources(array, cases)

    def at_runs(self, positions: np.ndarray) -> "Statistics":
        cases, axes = self.description.cases, self.description.axes
        if axes.run is None or positions.size == cases.sizes[axes.run]:
            return self
        runs = {axes.run: as_indexer(positions)}
        table = self.table.isel(runs)
        chunks = {str(dim): sizes for dim, sizes in table.chunksizes.items()}
        description = replace(
            self.description, cases=cases.isel(runs), axes=axes.at_runs(positions), chunks=chunks
        )
        return replace(self, table=table, description=description)


def member_statistics(
    forecast: xr.DataArray, spec: Specification, *, median: bool = False
) -> xr.DataArray:
    """The statistics of every case along ``statistic``, on the forecast's own chunks."""
    return reduce_ensemble(forecast, description_of(forecast), spec, median=median).labelled()


def reduce_ensemble(
    forecast: xr.DataArray, description: Description, spec: Specification, *, median: bool = False
) -> Statistics:
    """`member_statistics` of a forecast that has been described."""
    _require_suitable(description, spec)
    if forecast.dtype.kind not in "iuf":
        raise InputError(f"The forecast holds {forecast.dtype} values. Give it numbers.")
    member, quantity = description.axes.member or _MEMBER, description.quantity
    cases = with_time_standard_names(description.cases, description.axes.names)
    _require_free_names(cases, spec)
    by_range = has_physical_range(quantity)
    members = (forecast if by_range else mask_implausible(forecast, quantity)).variable
    if description.members is None:
        members, groups = xr.Variable((member, *members.dims), members.data[None]), np.zeros(1, int)
    else:
        groups = group_of_each_member(
            description.members, spec.groups, spec.member_labels, spec.member_groups
        )
    labels = ["mean", "variance", *["median"] * (median or len(spec.families) > 1)]
    labels += [row for row in (*spec.group_rows, *further_statistics(spec)) if row not in labels]
    # The lower of the two values that stand for a mean and an sd may well be negative.
    nonnegative = spec.nonnegative and not description.of_moments
    low, high = valid_range(quantity)
    reduce = _Reduction(
        spec.without_fields(),
        tuple(labels),
        members.get_axis_num(member),
        groups,
        (max(low, 0.0) if nonnegative else low, high),
        description.of_moments,
        _LEAST_SPREAD * typical_amount(quantity, spec) if spec.spread_link else 0.0,
    )
    count_left_out = partial(
        warn_of_implausible,
        forecast,
        "members",
        nonnegative=nonnegative,
        by_range=by_range,
        quantity=quantity,
    )
    if members.chunks is not None:
        stored = forecast.encoding.get(STORED_CHUNK_BYTES, 0)
        values = over_members(reduce, members, member, len(labels), stored)
    elif by_range:  # the warning reads all members again, so only if one was out of range
        values = reduce(members.data, if_refused=count_left_out)
    else:
        count_left_out()
        values = reduce(members.data)
    table = xr.Variable((STATISTIC, *cases.dims), values)

    if spec.predictors or spec.spread_predictors:
        table = _with_predictors(table, description, spec)
        labels += [f"centre_{term}" for term in spec.centre_terms]
        labels += [f"spread_{term}" for term in spec.spread_terms]
    if spec.pool_labels and spec.pool_labels in spec.fields:
        pools = match_locations(spec.fields[spec.pool_labels], description, what="pool labels")
        cases = cases.assign_coords({spec.pool_labels: pools.variable})
    description = replace(description, cases=with_sources(cases, forecast))
    size = 0 if spec.deterministic else description.ensemble_size
    return Statistics(table, tuple(labels), description, size)


def as_trained_on(observed: xr.Variable, dtype: np.dtype, spec: Specification) -> xr.Variable:
    """The observations on the scale of the statistics."""
    each = partial(_as_trained_on, dtype=dtype, spec=spec.without_fields())
    return value_by_value(each, observed, dtype)


def _as_trained_on(observed: np.ndarray, dtype: np.dtype, spec: Specification) -> np.ndarray:
    if spec.nonnegative and (observed < 0).any():
        observed = np.where(observed < 0, np.nan, observed)
    _warn_if_far_beyond_limits(observed, spec)
    if spec.power:
        observed = raised(observed.astype("f8"), spec.power)
    if spec.limits:  # an observation that rounding has moved off a limit goes back onto it
        observed = spec.families[0].training_distribution.within_limits(observed)
    return observed.astype(dtype, copy=False)


def _warn_if_far_beyond_limits(observed: np.ndarray, spec: Specification) -> None:
    """Percentages that are labelled as shares would nearly all be censored to "overcast"."""
    lower, upper = spec.limits or (None, None)
    if lower is None or upper is None:
        return
    far = np.count_nonzero(observed > upper + (upper - lower) / 2)
    if far > _MOST_FAR_BEYOND * np.count_nonzero(~np.isnan(observed)):
        warn(
            f"Many observations lie far above the upper limit of {upper:g}, and are fitted as if "
            "they lay on it. Check the units (1, okta or %) and ",
            (Option("limits"), "."),
        )


def further_statistics(spec: Specification) -> tuple[str, ...]:
    """What the links need beyond the mean, the variance, the group means and the predictors."""
    rows = (
        row for f in spec.families for row in (*f.links.centre_statistics, spec.spread_rows(f)[0])
    )
    return tuple(row for row in dict.fromkeys(rows) if row not in ("mean", "variance"))


def typical_amount(quantity: Quantity, spec: Specification, unknown: float = 1.0) -> float:
    """An everyday amount such as 1 mm of rain, as the model is fitted to it."""
    units = stated(quantity.units)
    for amount in _TYPICAL.get(quantity.kind, ()):
        if units and (change := conversion(amount, units, water=True)):
            return spec.raised(change[0])
    return unknown


@dataclass(frozen=True)
class _Reduction:
    """From one block of members to the rows ``labels``."""

    spec: Specification
    labels: tuple[str, ...]
    axis: int
    group_of_member: np.ndarray
    valid_range: tuple[float, float]
    of_moments: bool
    least_spread: float

    def __call__(
        self, members: np.ndarray, if_refused: Callable[[], None] | None = None
    ) -> np.ndarray:
        spec, (low, high) = self.spec, self.valid_range
        from_zero = all(family.for_nonnegative for family in spec.families)
        further = further_statistics(spec)
        if spec.power and self.of_moments:  # the pair stands in for the members
            members, low, high = np.maximum(members, 0) ** spec.power, 0.0, spec.raised(high)
        if not self.of_moments and (further or spec.power or (from_zero and not spec.nonnegative)):
            valid = (members >= np.float64(low)) & (members <= np.float64(high))
            if if_refused and not (valid | np.isnan(members)).all():
                if_refused()
            single = members.dtype.kind == "f" and members.dtype.itemsize == 4
            members = np.where(valid, members, np.nan).astype("f4" if single else "f8", copy=False)
            members = np.maximum(members, 0, out=members) if from_zero else members
            members = np.power(members, spec.power, out=members) if spec.power else members
            low, high = -np.inf, np.inf
        table = reduce_members(
            members,
            self.axis,
            self.group_of_member,
            len(spec.group_labels),
            median="median" in self.labels,
            valid_range=(low, high),
            if_refused=if_refused,
        )
        if spec.deterministic:
            table[1] = 0 * table[0]
        elif self.of_moments:  # one of the pair alone says nothing
            table = np.where(np.isnan(table[1]), np.nan, table)
        rows = [self._row(name, members, table[0], table[1]) for name in further]
        return np.concatenate([table, np.array(rows, table.dtype)]) if rows else table

    def _row(
        self, name: str, members: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        if name == "dry_share":
            lower = self.spec.raised(max((self.spec.limits or (0, 0))[0] or 0.0, 0.0))
            return dry_share(members, self.axis, members.dtype.type(lower))
        if name.endswith("variance"):
            spread = np.sqrt(variance)
        elif name.endswith("mean_difference") and not self.spec.deterministic:
            spread = mean_difference(members, self.axis)
        else:  # a single forecast of rain is the more uncertain, the more it foresees
            spread = np.maximum(mean, 0)
        return np.log(spread + self.least_spread) if name.startswith("log_") else spread


def _require_suitable(description: Description, spec: Specification) -> None:
    """Refuse a forecast that lacks what the model needs, or has members that it would ignore."""
    if spec.deterministic and not description.deterministic:
        raise InputError(
            "The model was trained on a deterministic forecast, and this is an ensemble. Give it "
            "one forecast a case, or fit the ensemble."
        )
    if description.members is None and not spec.deterministic:
        raise missing_members(description.cases)
    if description.of_moments:
        statistics = " ".join(further_statistics(spec))
        needed = {
            Option("groups"): len(spec.group_labels) > 1,
            Option("power", spec.power): spec.power and not spec.adaptive,
            Option("model", spec.model): len(spec.families) > 1 or "mean_difference" in statistics,
        }
        for option in filter(needed.get, needed):
            raise needs_members(option, "Choose a model that uses only these.")


def _require_free_names(cases: xr.DataArray, spec: Specification) -> None:
    flags = ["status", *["regime"] * (len(spec.families) > 1)]
    taken = [name for name in flags if name in cases.coords]
    taken += [name for name in (GROUP, *flags) if name in cases.dims]
    if taken:
        raise InputError(
            f"The results need the name {taken[0]!r}, which the forecast uses for a coordinate. "
            "Rename it with ",
            (by_xarray(f".rename({taken[0]}=...)"), "."),
        )


def _with_predictors(
    table: xr.Variable, description: Description, spec: Specification
) -> xr.Variable:
    mean = table[0]
    terms: list[tuple[xr.Variable, tuple[str, ...]]] = []
    units = dict(spec.predictor_units)
    if spec.estimator:
        found = {
            name: field_terms(name, spec.fields.get(name), units[name], description, spec.power)
            for name in spec.predictors
        }
        terms += [(found[name][0], ()) for name in spec.predictors]
        terms += [(found[name][1], ()) for name in spec.ensemble_predictors]
    else:
        for names, in_spread in ((spec.predictors, False), (spec.spread_predictors, True)):
            values = predictor_terms(
                names, mean, description, fields=spec.fields, units=units,
                trained_leads=spec.predictor_leads,
            )  # fmt: skip
            terms += [
                (term, names if in_spread and not spec.spread_link else ()) for term in values
            ]
    rows = [
        xr.apply_ufunc(
            _term_block,
            mean,
            term,
            kwargs={"spread_names": never_negative},
            dask="parallelized",
            output_dtypes=[table.dtype],
        ).set_dims((STATISTIC, *mean.dims))
        for term, never_negative in terms
    ]
    table = xr.Variable.concat([table, *rows], STATISTIC)
    return table if table.chunks is None else table.chunk({STATISTIC: -1})


def _term_block(mean: np.ndarray, term: np.ndarray, spread_names: tuple[str, ...]) -> np.ndarray:
    if spread_names and (term < 0).any():
        raise InputError(
            f"One of the spread predictors {list(spread_names)} goes down to "
            f"{np.nanmin(term):g}, and the spread could turn negative. Shift or square it."
        )
    return np.where(np.isfinite(term) & np.isfinite(mean), term, np.nan).astype(mean.dtype)
