"""Rounded observations: the range of true values that each stands for, and how to tell them."""

import re
from functools import partial
from numbers import Real

import numpy as np
import xarray as xr

from gridemos.cube.cf.metadata import can_be_negative, quantity_of
from gridemos.cube.cf.units import is_speed, stated
from gridemos.errors import InputError, Message, Option
from gridemos.forecast.arguments import factor_and_offset
from gridemos.forecast.broadcasting import over_cases
from gridemos.forecast.ties import tie_margin
from gridemos.verification.summaries.percentiles import ValueCounts, from_value_counts

#: A number in the units of the forecast, or text with its own units, such as "1 kt".
Resolution = float | str | xr.DataArray

_AMOUNT = re.compile(r"\s*(\d*\.?\d+(?:[eE][+-]?\d+)?)\s*(.*)")
#: The calms, and the reports of the lowest speed, that it takes to believe in a gap between them.
_LEAST_REPORTS = 10
#: With fewer observations, sampling noise hides what rounding does to a histogram.
_LEAST_OBSERVATIONS = 500
_LEAST_REPEATS = 10
#: Steps of this share of the mean CRPS, about 0.3 standard deviations, begin to show in the PIT.
_HARMFUL_STEP = 0.5


def resolution_in(units: str | None, given: Resolution | None) -> float | None:
    """The step that observations are rounded to, in ``units``."""
    if given is None:
        return None
    step, own = np.nan, None
    if isinstance(given, str) and (found := _AMOUNT.fullmatch(given)):
        step, own = float(found[1]), stated(found[2])
    elif isinstance(given, xr.DataArray) and given.size == 1 and given.dtype.kind in "fiu":
        step, own = float(given.values.item()), stated(given.attrs.get("units"))
    elif isinstance(given, Real) and not isinstance(given, bool):
        step = float(given)
    if not 0 < step < np.inf:
        raise InputError(
            Option("obs_resolution"),
            f" must be one step above zero, such as 0.1 or '1 kt', not {repr(given)[:60]}.",
        )
    return step * factor_and_offset(own, units)[0] if own else step


def observed_range(
    observed: xr.DataArray, resolution: float | None
) -> tuple[xr.Variable, xr.Variable]:
    """The lowest and the highest true value that would be reported as each observation.

    A calm stands for every speed too low to be reported, such as all under 3 kt in a METAR.
    """
    units, values = quantity_of(observed).units, observed.variable
    lowest_speed = xr.Variable((), np.nan)
    if resolution and is_speed(units) and not can_be_negative(observed):
        lowest_speed = from_value_counts(values, partial(_lowest_speed, resolution), {})
    low, high = (
        over_cases(partial(_range_end, side, (resolution or 0) / 2, units), values, lowest_speed)
        for side in (-1, 1)
    )
    return low, high


def _range_end(
    side: int, half: float, units: str | None, observed: np.ndarray, lowest_speed: np.ndarray
) -> np.ndarray:
    end = observed + side * (half or tie_margin(units, observed))
    calm = (observed < half) & (lowest_speed > 0)
    return np.where(calm, lowest_speed - half if side > 0 else -np.inf, end)


def _lowest_speed(resolution: float, found: ValueCounts) -> float:
    """The lowest speed that is reported. It is one step, unless the data show a wider gap."""
    calm = found.low < resolution / 2
    if calm.all():
        return resolution
    lowest = found.low[~calm][0]
    at_lowest = ~calm & (found.low < lowest + resolution / 2)
    enough = min(found.count[calm].sum(), found.count[at_lowest].sum()) >= _LEAST_REPORTS
    return max(lowest, resolution) if enough else resolution


def rounding_step(observed: xr.Variable) -> xr.Variable:
    """The usual gap between observed values if they repeat as rounded ones do, and otherwise 0."""
    return from_value_counts(observed, _usual_gap, {}, needed_by_cases=False)


def _usual_gap(found: ValueCounts) -> float:
    total, values = found.count.sum(), found.low.size
    if total < max(_LEAST_OBSERVATIONS, _LEAST_REPEATS * values) or values < 2:
        return 0.0
    # The mean gap, unlike the median, also grows with the wide gap above calms.
    gaps = np.diff(found.low)
    return float(np.average(gaps, weights=found.count[:-1]))


def distorts_pit(step: np.ndarray, crps: np.ndarray) -> np.ndarray:
    """Whether rounding to ``step`` is coarse beside the errors of a forecast."""
    return (step > 0) & (step >= _HARMFUL_STEP * crps)


def rounding_caution(step: float, units: str | None) -> Message:
    """What to tell those who did not state the resolution of plainly rounded observations."""
    gap = f"{step:.2g} {units or ''}".strip()
    return (
        f"The observations are rounded, with gaps of about {gap} between their values. That makes "
        "the PIT uneven even for a perfect forecast. State the step with ",
        Option("obs_resolution", ...),
        " for a randomised PIT.",
    )
