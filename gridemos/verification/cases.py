"""Forecasts, observations and weights laid on the same cases."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import xarray as xr

from gridemos.cube.axes import Axes, member_dim
from gridemos.cube.cf.metadata import case_chunks, finish, quantity_of
from gridemos.cube.cf.valid_range import warn_of_implausible
from gridemos.cube.comparability import check_observations, compare_quantities
from gridemos.cube.description import Description, description_of, meaning_of
from gridemos.cube.remedies import SET_UNITS
from gridemos.cube.time.running_totals import checked_for_running_totals
from gridemos.errors import InputError, Option, warn
from gridemos.forecast.arguments import factor_and_offset
from gridemos.forecast.evaluation import check_forecast
from gridemos.verification.alignment import Forecast, align_forecasts
from gridemos.verification.scores import observed_for
from gridemos.verification.summaries.reduction import (
    BLOCK_CASES,
    block_sizes,
    in_blocks,
    split_chunks,
)
from gridemos.verification.weights import Weights, weights_for

Dimensions = Hashable | Iterable[Hashable]

#: The most member values in one block of data that came in memory.
_BLOCK_VALUES = 2**22
#: Lazy blocks are cut where they are this many times as large.
_LARGEST_BLOCK = 2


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

    @cached_property
    def members(self) -> dict[str, int]:
        """The size of each ensemble, and 0 for a predictive distribution."""
        return {name: member_count(each) for name, each in self.forecasts.items()}

    def dimensions(self, names: Dimensions, option: str = "keep") -> tuple[Hashable, ...]:
        return dimensions_named(names, self.observed.dims, self.description.axes, option)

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


def dimensions_named(
    given: Dimensions, dims: tuple[Hashable, ...], axes: Axes, option: str
) -> tuple[Hashable, ...]:
    """The ``dims`` that an option names, by their own names or as run, lead or location."""
    chosen: set[Hashable] = set()
    for name in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        found: Iterable[Hashable] = [name] if name in dims else []
        if not found and name in ("run", "lead", "location"):
            axis = getattr(axes, str(name))
            found = axis if isinstance(axis, tuple) else [axis] if axis else []
        if not found:
            raise InputError(
                Option(option),
                f" names {name!r}, but the cases have the dimensions {list(dims)}. "
                "Choose among those.",
            )
        chosen.update(found)
    return tuple(dim for dim in dims if dim in chosen)


def common_cases(
    forecasts: Mapping[str, Forecast], observations: xr.DataArray, weights: Weights | None
) -> Cases:
    """Align ``forecasts`` by label, and pair them with ``observations`` and ``weights``."""
    for name, forecast in forecasts.items():
        if not isinstance(forecast, xr.DataArray | xr.Dataset):
            raise InputError(
                f"{name!r} is a {type(forecast).__name__}. Give an ensemble (a DataArray) or a "
                "predictive distribution (a Dataset)."
            )
        check_forecast(forecast)
    aligned = {
        name: checked_for_running_totals(each, observations)
        for name, each in align_forecasts(forecasts).items()
    }
    first = next(iter(aligned.values()))
    description = description_of(first)
    observed = observed_for(description, observations)
    if not set(observed.dims) >= set(description.cases.dims):
        observed = observed.broadcast_like(description.cases)
    if not observed.size:
        raise InputError(f"There are no cases to score: the sizes are {dict(observed.sizes)}.")
    for name, each in aligned.items():
        if each is not first and isinstance(observations, xr.DataArray):
            own, measured = description_of(forecasts[name]), meaning_of(observations)
            check_observations(observations, measured, own)
            if not (measured.quantity.known and measured.quantity.known.label):
                compare_quantities(own, description, f"forecast {name!r}")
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
    chunks = {dim: chunks[dim] for dim in observed.dims if dim in chunks}
    in_memory = not chunks and case_weights.chunks is None
    members = max(member_count(forecast) or 1 for forecast in aligned.values())
    block = max(1, min(BLOCK_CASES, _BLOCK_VALUES // members))
    too_large = False
    if not chunks and observed.size > block:
        chunks = block_sizes(observed.sizes, block)
    # Each case grows into dozens of values, which a block as large as a reader's could not hold.
    elif too_large := math.prod(map(max, chunks.values())) > _LARGEST_BLOCK * block:
        chunks = split_chunks(chunks, _LARGEST_BLOCK * block)
    if chunks:
        for each in aligned.values():
            if isinstance(each, xr.DataArray):
                # Now, because the check skips Dask arrays, which the members are about to become.
                warn_of_implausible(each, "members")
        observed = in_blocks(observed, chunks)
        aligned = {
            name: each if case_chunks(each) and not too_large else in_blocks(each, chunks)
            for name, each in aligned.items()
        }
    return Cases(aligned, observed, case_weights, description, in_memory)


def member_count(forecast: Forecast) -> int:
    """The size of an ensemble, or 0 for a predictive distribution."""
    return forecast.sizes[member_dim(forecast)] if isinstance(forecast, xr.DataArray) else 0
