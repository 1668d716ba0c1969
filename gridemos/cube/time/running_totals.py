"""Tell totals since the start of a run from those of single steps, where no bounds say which."""

from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from gridemos.cube.cf.metadata import Quantity, quantity_of
from gridemos.cube.cf.names import find_time_names
from gridemos.cube.cf.quantities import Kind
from gridemos.cube.cf.units import is_rate
from gridemos.cube.cf.valid_range import masking_for
from gridemos.cube.layout import Array
from gridemos.cube.remedies import DEACCUMULATE
from gridemos.cube.time.periods import period_of
from gridemos.cube.time.series import timeline_of
from gridemos.errors import warn

_Forecast = TypeVar("_Forecast")
# So many rises, and as many level steps, with no fall are no accident of a few showers.
_LEAST_STEPS = 10


def adds_up(quantity: Quantity) -> bool:
    """Whether the quantity is known to be a total over time, as rain is and snow depth is not."""
    known = quantity.known
    is_amount = known is not None and known.kind is Kind.AMOUNT and "depth" not in known.measures
    return is_amount and not is_rate(quantity.units)


def checked_for_running_totals(
    forecast: _Forecast, observations: object, quantity: Quantity | None = None
) -> _Forecast:
    """``forecast``, which warns if it has running totals: at once, or when it is computed.

    Observations that have leads of their own may be running totals too. ``quantity`` is the
    forecast's, if it has been described.
    """
    if not isinstance(forecast, xr.DataArray):
        return forecast
    quantity = quantity or quantity_of(forecast)
    if not adds_up(quantity):
        return forecast
    if isinstance(observations, xr.DataArray):
        lead = find_time_names(observations).lead
        if lead and observations[lead].size > 1:
            return forecast
    line = timeline_of(forecast)
    if not (line and line.of_leads) or period_of(forecast).lengths or forecast.dtype.kind != "f":
        return forecast
    order = np.sign(np.diff(line.times))
    if not order.size or np.ptp(order):
        return forecast
    axis = forecast.get_axis_num(line.dim)
    data = warn_if_running(forecast.data, quantity, axis, int(order[0]))
    return forecast.copy(deep=False, data=data)


def warn_if_running(data: Array, quantity: Quantity, axis: int, order: int = 1) -> Array:
    """Give ``data`` back. ``order`` is -1 where the leads along ``axis`` descend.

    Lazy data is checked chunk by chunk, when it is computed.
    """
    check = partial(_check_block, quantity=quantity, axis=axis, order=order)
    if isinstance(data, np.ndarray):
        return check(data)
    sizes = data.chunks[axis]
    if max(sizes) == 1 and len(sizes) > 1:  # one file a lead: the last two tell enough
        sizes = (*sizes[:-2], 2)
    return data.rechunk({axis: sizes}).map_blocks(check, meta=data._meta).rechunk(data.chunks)


def _check_block(block: np.ndarray, quantity: Quantity, axis: int, order: int) -> np.ndarray:
    """Totals since the start of a run never fall, and stay level in dry steps."""
    values = np.moveaxis(masking_for(quantity)(block), axis, -1)[..., ::order]
    change = np.diff(values)
    level = ((change == 0) & (values[..., 1:] > 0)).sum()
    # Packing makes a total fall by a small share of the largest.
    if (
        min(level, (change > 0).sum()) >= _LEAST_STEPS
        and not (change < -0.01 * np.nanmax(values)).any()
    ):
        warn(
            "The values never fall with lead, so they look like totals since the start of the "
            "run, and not those of single steps. If so, apply ",
            DEACCUMULATE,
            " first.",
        )
    return block
