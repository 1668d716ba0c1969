"""Forecasts, observations and weights laid on the same cases."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gridemos.cube.axes import member_dim
from gridemos.cube.cf.metadata import case_chunks, finish, quantity_of
from gridemos.cube.cf.valid_range import warn_of_implausible
from gridemos.cube.comparability import check_observations
from gridemos.cube.description import Description, description_of, meaning_of
from gridemos.cube.remedies import SET_UNITS
from gridemos.errors import InputError, Option, warn
from gridemos.forecast.arguments import factor_and_offset
from gridemos.forecast.evaluation import check_forecast
from gridemos.verification.alignment import Forecast, align_forecasts
from gridemos.verification.scores import observed_for
from gridemos.verification.summaries.reduction import BLOCK_CASES, block_sizes, in_blocks

Dimensions = Hashable | Iterable[Hashable]

#: The most member values in one block of data that came in memory.
_BLOCK_VALUES = 2**22


@dataclass(frozen=True)
class Cases:
    """Forecasts on one set of labels. ``observed`` is in the units of the first of them."""

    forecasts: dict[str, Forecast]
    observed: xr.DataArray
    weights: xr.Variable
    #: Of the first forecast.
    description: Description
    #: The input was in memory, though it may have been cut into Dask blocks since.
    in_memory: bool

    @property
    def first(self) -> Forecast:
        return next(iter(self.forecasts.values()))

    @property
    def units(self) -> str | None:
        """Those of the scores."""
        return self.description.quantity.units

    def in_units_of(self, name: str) -> tuple[float, float]:
        """The factor and offset that turn a common value into one in a forecast's own units."""
        common, own = self.units, quantity_of(self.forecasts[name]).units
        if common is None or own is None or common == own:
            return 1.0, 0.0
        return factor_and_offset(common, own)

    def dimensions(self, keep: Dimensions) -> tuple[Hashable, ...]:
        """The dimensions that ``keep`` names, by their own names or as run, lead or location."""
        dims = self.observed.dims
        kept: set[Hashable] = set()
        names = keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
        for name in names:
            found: Iterable[Hashable] = [name] if name in dims else []
            if not found and name in ("run", "lead", "location"):
                axis = getattr(self.description.axes, str(name))
                found = axis if isinstance(axis, tuple) else [axis] if axis else []
            if not found:
                raise InputError(
                    Option("keep"),
                    f" names {name!r}, but the cases have the dimensions {list(dims)}. "
                    "Choose among those.",
                )
            kept.update(found)
        return tuple(dim for dim in dims if dim in kept)

    def labelled(self, scores: xr.Dataset) -> xr.Dataset:
        """``scores`` with the labels of the dimensions kept, as lazy as the input was."""
        labels = {**self.observed.coords, **self.description.cases.coords}
        coords = {
            name: coord.variable
            for name, coord in labels.items()
            if set(coord.dims) <= set(scores.dims) and name not in scores.variables
        }
        scores = finish(scores.assign_coords(coords), self.first, self.description.axes)
        return scores.compute(scheduler="threads") if self.in_memory else scores


def common_cases(
    forecasts: Mapping[str, Forecast], observations: xr.DataArray, weights: xr.DataArray | None
) -> Cases:
    """Align ``forecasts`` by label, and pair them with ``observations`` and ``weights``."""
    for name, forecast in forecasts.items():
        if not isinstance(forecast, xr.DataArray | xr.Dataset):
            raise InputError(
                f"{name!r} is a {type(forecast).__name__}. Give an ensemble (a DataArray) or a "
                "predictive distribution (a Dataset)."
            )
        check_forecast(forecast)
    aligned = align_forecasts(forecasts)
    first = next(iter(aligned.values()))
    description = description_of(first)
    observed = observed_for(description, observations)
    if not set(observed.dims) >= set(description.cases.dims):
        observed = observed.broadcast_like(description.cases)
    if not observed.size:
        raise InputError(f"There are no cases to score: the sizes are {dict(observed.sizes)}.")
    for name, each in aligned.items():
        if each is not first and isinstance(observations, xr.DataArray):
            check_observations(
                observations, meaning_of(observations), description_of(forecasts[name])
            )
    stated = {name for name, each in aligned.items() if quantity_of(each).units}
    if stated and len(stated) < len(aligned):
        warn(
            f"No units are stated for {sorted(aligned.keys() - stated)}, so the forecasts are "
            "taken to share theirs. ",
            SET_UNITS,
            " to confirm or correct this.",
        )
    case_weights = weights_for(weights, observed)

    chunks: dict = next(filter(None, map(case_chunks, (observed, *aligned.values()))), {})
    in_memory = not chunks and case_weights.chunks is None
    members = max(member_count(forecast) or 1 for forecast in aligned.values())
    block = max(1, min(BLOCK_CASES, _BLOCK_VALUES // members))
    if not chunks and observed.size > block:
        chunks = block_sizes(observed.sizes, block)
    if chunks := {dim: chunks[dim] for dim in observed.dims if dim in chunks}:
        for each in aligned.values():
            if isinstance(each, xr.DataArray):
                # Now, because the check skips Dask arrays, which the members are about to become.
                warn_of_implausible(each, "members")
        observed = in_blocks(observed, chunks)
        aligned = {
            name: each if case_chunks(each) else in_blocks(each, chunks)
            for name, each in aligned.items()
        }
    return Cases(aligned, observed, case_weights, description, in_memory)


def member_count(forecast: Forecast) -> int | None:
    """The size of an ensemble, or ``None`` for a predictive distribution."""
    return forecast.sizes[member_dim(forecast)] if isinstance(forecast, xr.DataArray) else None


def weights_for(weights: xr.DataArray | None, cases: xr.DataArray) -> xr.Variable:
    """``weights`` in the order of the labels of ``cases``, with NaN as zero."""
    if weights is None:
        return xr.Variable((), 1.0)
    if not isinstance(weights, xr.DataArray) or not set(weights.dims) <= set(cases.dims):
        found = list(weights.dims) if isinstance(weights, xr.DataArray) else type(weights).__name__
        raise InputError(
            Option("weights"),
            f" must be a DataArray on dimensions among {list(cases.dims)}, not {found}.",
        )
    for dim in weights.dims:
        if dim in weights.indexes and dim in cases.indexes:
            if weights.indexes[dim].equals(cases.indexes[dim]):
                continue
            absent = cases.indexes[dim].difference(weights.indexes[dim])
            if len(absent) or not weights.indexes[dim].is_unique:
                raise InputError(
                    Option("weights"),
                    f" must have each label of {dim!r} once. It lacks {len(absent)} of "
                    f"them: {absent[:3].tolist()}. A weight of 0 leaves a case out.",
                )
            weights = weights.sel({dim: cases.indexes[dim]})
        elif weights.sizes[dim] != cases.sizes[dim]:
            raise InputError(
                Option("weights"),
                f" has {weights.sizes[dim]} values along {dim!r}, and the cases "
                f"{cases.sizes[dim]}. Give both a coordinate, or the same length.",
            )
    return xr.apply_ufunc(_checked, weights.variable, dask="parallelized", output_dtypes=[float])


def _checked(weights: np.ndarray) -> np.ndarray:
    weights = np.asarray(weights, np.float64)
    bad = (weights < 0) | np.isinf(weights)
    if bad.any():
        raise InputError(
            Option("weights"), f" must be finite and not negative, but one is {weights[bad][0]}."
        )
    return np.where(np.isnan(weights), 0.0, weights)
