"""Which of the user's fields a fit relies on."""

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.axes import find_axes
from gridemos.errors import InputError
from gridemos.report.plot import drawing
from gridemos.report.plot.drawing import Axes

_PREFIX = "importance_"


def predictor_importance(
    coefficients: xr.Dataset, *, most: int = 15, ax: "Axes | None" = None
) -> Axes:
    """Draw how much each field moves the centre and the spread, in the newest fit.

    Both bars are for a change of the field by one standard deviation, averaged over leads and
    locations. The centre's is in typical errors, and the spread's is a share of the scale.

    Parameters
    ----------
    coefficients
        From ``fit`` with ``preset="auto"`` and ``predictors``.
    most
        The number of fields to show.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations(stations=3, days=30)
    >>> lowest = fc.min("realization", keep_attrs=True)
    >>> coefs = fc.emos.fit(obs, preset="auto", predictors={"lowest": lowest}, runs="latest")
    >>> ax = gridemos.plot.predictor_importance(coefs)
    """
    names = map(str, getattr(coefficients, "data_vars", ()))
    fields = [name.removeprefix(_PREFIX) for name in names if name.startswith(_PREFIX)]
    if not fields:
        raise InputError("Give the result of fit(..., preset='auto', predictors=...).")
    axes = find_axes(coefficients["intercept"])
    if axes.run:
        coefficients = coefficients.isel({axes.run: int(axes.issue_time[:, 0].argmax())})
    kinds = {"Centre": _PREFIX, "Spread": "spread_slope_"}
    means = (
        abs(coefficients[[p + field for p in kinds.values() for field in fields]]).mean().compute()
    )
    sizes = pd.DataFrame(
        {kind: [float(means[p + field]) for field in fields] for kind, p in kinds.items()}, fields
    )
    sizes = sizes.loc[sizes.max(axis=1).nlargest(most).index]
    ax, rows = drawing.axes_or_new(ax), np.arange(len(sizes))
    bars = [
        (ax.barh(rows + 0.4 * i - 0.2, sizes[kind], 0.4, color=drawing.style(i)["color"]), kind)
        for i, kind in enumerate(kinds)
    ]
    ax.set_yticks(rows, [drawing.literal(field) for field in sizes.index])
    ax.set_ylim(len(sizes) - 0.5, -0.5)
    ax.set_xlabel("Effect of one standard deviation")
    drawing.legend(ax, bars)
    return ax
