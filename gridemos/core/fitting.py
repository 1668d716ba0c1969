"""Fit a family's coefficients on many training windows and pools of locations at once.

The vector kernel (``solver``) fits the models that it has terms for, and the plain estimator all
others. A fit is a pure function of its own cases: the same to the bit, whatever else is in the
arrays. Calls share no memory and the kernel releases the GIL, so threads can work side by side.
"""

import logging
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridemos.core.compile import compiled
from gridemos.core.family import Family
from gridemos.core.problem import (
    CURVATURE,
    Cases,
    Fits,
    Job,
    Pools,
    Prior,
    Regime,
    Settings,
    Status,
    Windows,
)
from gridemos.errors import InputError

__all__ = [
    "Cases",
    "Fits",
    "Pools",
    "Prior",
    "Regime",
    "Status",
    "Windows",
    "fit_windows",
    "window_means",
]

_DAY = 86_400e9  # nanoseconds
# The plain estimator takes about a minute for so many.
_MANY_FITS = 1000
_NEVER = np.iinfo(np.int64).max


def fit_windows(
    family: Family,
    score: str,
    cases: Cases,
    windows: Windows,
    pools: Pools,
    *,
    min_cases: int,
    min_split_cases: int = 0,
    shape_bounds: tuple[float, float] | None = None,
    regime: Regime | None = None,
    bias: NDArray | None = None,
    prior: Prior | None = None,
    typical: float = 1.0,
    plain: bool = False,
) -> Fits:
    """Minimise the weighted mean score of each window and pool.

    ``bias`` (window, location) is taken off the group means in the centre link. A window with a
    finite given prior is fitted on any number of cases, and is the prior if it has none.
    ``shape_bounds`` replace those of the family's shape. ``typical`` is an everyday amount in the
    data's units, such as 1 mm of rain, for windows that are too dry to show one. ``plain`` asks for
    the plain estimator even where the kernel could be used.
    """
    links = family.links
    shape_bounds = shape_bounds or (links.shape.bounds if links.shape else (0.0, 0.0))
    _require(score in CURVATURE, f"the score {score!r}", f"one of {sorted(CURVATURE)}")
    _require(shape_bounds[0] <= shape_bounds[1], f"shape bounds {shape_bounds}", "the lower first")
    observed, table = _floats(cases.observed, cases.table)
    _require(
        table.ndim == 3 and table.shape[1:] == observed.shape,
        f"a table of shape {table.shape} for observations of shape {observed.shape}",
        "(row, run, location) and (run, location)",
    )
    lower, upper = np.array(family.training_distribution.limits, observed.dtype).tolist()
    if family.censored:
        limited = family.training_distribution.within_limits(observed).astype(observed.dtype)
        observed = np.where(np.isfinite(observed), limited, np.nan)
    n_centre, n_spread = len(cases.centre_rows), len(cases.spread_rows)
    _require(0 <= cases.n_groups <= n_centre, f"{cases.n_groups} groups", f"at most {n_centre}")
    size = links.size(n_centre, n_spread)
    locations = _indices(pools.locations, observed.shape[1], "locations")
    offsets = _indices(pools.offsets, len(locations) + 1, "pool offsets")
    _require(
        len(offsets) > 0 and (np.diff(offsets) >= 0).all(), "unordered pools", "rising offsets"
    )
    shape = len(windows.start), len(offsets) - 1
    given = None if prior is None else prior.coefficients
    job = Job(
        observed,
        table,
        _indices([*cases.centre_rows, *cases.spread_rows], len(table), "rows"),
        n_centre,
        int(cases.n_groups),
        _optional(bias, (shape[0], observed.shape[1])),
        offsets,
        locations,
        int(min_cases),
        _optional(given, (*shape, size)),
        not links.has_shape,
        *_window_arguments(windows, len(observed)),
        *_regime_arguments(regime, min_split_cases, table),
    )
    fits = Fits(
        np.empty((size, *shape)), np.empty(shape), np.zeros(shape, np.int32), np.zeros(shape, "i1")
    )
    if fits.status.size == 0:
        return fits

    prior = prior or Prior(0.0)
    settings = Settings(
        _not_negative(prior.strength, size, "strength"),
        _not_negative(prior.least_deviation, size, "least_deviation"),
        shape_bounds,
        links.shape.start if links.shape else 0.0,
        (lower, upper),
        float(typical),
    )
    if plain or not _fit_with_kernel(family, score, job, settings, fits):
        from gridemos.core.plain_estimator import fit_plainly

        if not plain and fits.status.size > _MANY_FITS:
            _announce_plain(family.long_name)
        fit_plainly(family, score, job, settings, fits)
    return fits


@cache
def _announce_plain(long_name: str) -> None:
    logging.getLogger("gridemos").warning(
        f"The {long_name} distribution has no compiled code, so each window is fitted with SciPy. "
        "That takes about ten thousand times as long."
    )


def _fit_with_kernel(family: Family, score: str, job: Job, settings: Settings, fits: Fits) -> bool:
    """Fill ``fits``, or say that the kernel has no terms for this model."""
    from numba import typeof

    from gridemos.core.solver.driver import fit_all
    from gridemos.core.solver.memory import allocate
    from gridemos.core.solver.routines import lane_routines
    from gridemos.core.solver.terms.lookup import training_terms

    if (training := training_terms(family, score)) is None:
        return False
    routines = lane_routines(family, score, training, (job.n_centre, len(job.rows)) == (1, 2))
    scratch = allocate(job, settings, routines.address)

    def signature() -> Any:
        return _signature(job, "observed", "table", "bias", "prior"), typeof(scratch), typeof(fits)

    compiled(fit_all, job.table.dtype.name, signature)(tuple(job), scratch, fits)
    return True


def window_means(values: NDArray, windows: Windows) -> tuple[NDArray, NDArray]:
    """Weighted means (K, window, location) of ``values`` (K, run, location), and the weights' sums.

    Each location counts the runs in which all its K values are finite. No run gives NaN.
    """
    from numba import typeof

    from gridemos.core.solver.gather import average_windows

    values = np.require(_floats(values)[0], requirements=["C", "A"]).view()
    values.flags.writeable = False
    n_values, n_runs, n_locations = values.shape
    totals = np.zeros((len(windows.start), n_locations))
    means = np.zeros((n_values, *totals.shape))
    arguments = values, *_window_arguments(windows, n_runs), np.empty((2, 256)), means, totals
    compiled(average_windows, values.dtype.name, lambda: tuple(map(typeof, arguments)))(*arguments)
    return means, totals


def _require(holds: Any, found: str, wanted: str) -> None:
    if not holds:
        raise InputError(f"Found {found}. Give {wanted}.")


def _floats(*arrays: NDArray) -> list[NDArray]:
    single = all(np.asarray(array).dtype == np.float32 for array in arrays)
    return [
        np.require(np.asarray(array), np.float32 if single else np.float64, "A") for array in arrays
    ]


def _indices(values: ArrayLike, limit: int, name: str) -> NDArray:
    """Checked, because compiled code checks no index."""
    indices = np.array(values, np.int64)
    if indices.ndim != 1 or (indices.size and indices.view(np.uint64).max() >= limit):
        raise InputError(f"Found {name} out of range. Give a list of numbers below {limit}.")
    return indices


def _optional(values: NDArray | None, shape: tuple[int, ...]) -> NDArray:
    if values is None:
        return np.empty((0,) * len(shape))
    return np.broadcast_to(np.require(np.asarray(values), np.float64, "A"), shape)


def _window_arguments(windows: Windows, n_runs: int) -> tuple[Any, ...]:
    order = _indices(windows.order, n_runs, "runs")
    start, stop = (
        _indices(x, len(order) + 1, "window ends") for x in (windows.start, windows.stop)
    )
    run_time, issue_time = (np.array(x, np.int64) for x in (windows.run_time, windows.issue_time))
    _require(
        start.shape == stop.shape == issue_time.shape and run_time.shape == (n_runs,),
        "windows whose arrays differ in length",
        "one start, stop and issue time a window, and one run time a run",
    )
    half_life = float(windows.half_life) * _DAY
    return order, start, stop, run_time, issue_time, int(windows.max_runs), half_life


def _regime_arguments(regime: Regime | None, min_split_cases: int, table: NDArray) -> tuple:
    if regime is None:
        return -1, 0.0, False, 0
    least = {"auto": int(min_split_cases), "split": 0, "shared": int(_NEVER)}[regime.training]
    row = int(_indices([regime.row], len(table), "a regime row")[0])
    # Rounded as the table was, so that a value which was equal to it still is.
    return row, float(table.dtype.type(regime.threshold)), bool(regime.upper), least


def _not_negative(given: ArrayLike | None, size: int, name: str) -> NDArray:
    values = np.broadcast_to(np.asarray(0 if given is None else given, float), size)
    _require(
        (np.isfinite(values) & (values >= 0)).all(),
        f"the {name} {values}",
        "finite numbers from 0 up",
    )
    return values


def _signature(job: Job, *strided: str) -> Any:
    """The type of a job in which these arrays may have any layout, and may be read-only."""
    from numba import typeof, types

    members = [
        typeof(value).copy(layout="A", readonly=True) if name in strided else typeof(value)
        for name, value in job._asdict().items()
    ]
    return types.Tuple(members)
