"""Fit a family's coefficients on many training windows and pools of locations at once.

A fit is a pure function of its own cases: the same to the bit, whatever else is in the arrays.
Calls share no memory and release the GIL, so threads can make them side by side.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridemos.core.compile import compiled
from gridemos.core.family import Family
from gridemos.core.solver.job import Fits, Job, Status
from gridemos.core.solver.scratch import allocate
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
_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Cases:
    """Observations (run, location) and predictors (row, run, location).

    The first ``n_groups`` centre rows are group means, bounded as the family says; later ones
    have free slopes. Spread rows and their slopes are not negative. A case is left out if its
    observation or any row that is used is not finite.
    """

    observed: NDArray
    table: NDArray
    centre_rows: tuple[int, ...]
    spread_rows: tuple[int, ...]
    n_groups: int


@dataclass(frozen=True)
class Windows:
    """Window w holds the runs ``order[start[w]:stop[w]]``, oldest first. Times are nanoseconds."""

    order: NDArray
    start: NDArray
    stop: NDArray
    run_time: NDArray
    issue_time: NDArray
    #: If positive, only this many of the last runs in which the pool has a usable case.
    max_runs: int = 0
    #: If positive, the age in days, at ``issue_time``, at which a run has half the weight.
    half_life: float = 0.0


@dataclass(frozen=True)
class Pools:
    """Pool p holds ``locations[offsets[p]:offsets[p + 1]]``."""

    offsets: NDArray
    locations: NDArray

    @classmethod
    def local(cls, n: int) -> "Pools":
        return cls(np.arange(n + 1), np.arange(n))

    @classmethod
    def regional(cls, n: int) -> "Pools":
        return cls(np.array([0, n]), np.arange(n))


@dataclass(frozen=True)
class Regime:
    """The cases with ``table[row]`` at or above the threshold if ``upper``, or else below it."""

    row: int
    threshold: float
    upper: bool
    training: Literal["auto", "split", "shared"]


@dataclass(frozen=True)
class Prior:
    """Coefficient j is drawn towards the prior about as hard as by ``strength[j]`` cases.

    ``coefficients`` is (window, pool or 1, coefficient), in the data's units. Where it is None or
    NaN, the prior is the raw ensemble mean with the spread of the window's errors.
    """

    strength: ArrayLike
    coefficients: NDArray | None = None
    #: For each centre slope (by coefficient), the least standard deviation that its predictor is
    #: taken to have. It stops a window in which that hardly varies from extrapolating.
    least_deviation: ArrayLike | None = None


def fit_windows(
    family: Family,
    score: str,
    cases: Cases,
    windows: Windows,
    pools: Pools,
    *,
    min_cases: int,
    min_split_cases: int = 0,
    shape_bounds: tuple[float, float] = (-0.5, 0.5),
    regime: Regime | None = None,
    bias: NDArray | None = None,
    prior: Prior | None = None,
) -> Fits:
    """Minimise the weighted mean score of each window and pool.

    ``bias`` (window, location) is taken off the group means in the centre link. A window with a
    finite given prior is fitted on any number of cases, and is the prior if it has none.
    """
    from numba import typeof

    from gridemos.core.solver.driver import fit_all
    from gridemos.core.solver.routines import lane_routines

    _require(score in family.training, f"the score {score!r}", f"one of {sorted(family.training)}")
    _require(shape_bounds[0] <= shape_bounds[1], f"shape bounds {shape_bounds}", "the lower first")
    observed, table = _floats(cases.observed, cases.table)
    _require(
        table.ndim == 3 and table.shape[1:] == observed.shape,
        f"a table of shape {table.shape} for observations of shape {observed.shape}",
        "(row, run, location) and (run, location)",
    )
    n_centre, n_spread = len(cases.centre_rows), len(cases.spread_rows)
    _require(0 <= cases.n_groups <= n_centre, f"{cases.n_groups} groups", f"at most {n_centre}")
    size = n_centre + n_spread + 2 + family.has_shape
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
        not family.has_shape,
        *_window_arguments(windows, len(observed)),
        *_regime_arguments(regime, min_split_cases, table),
    )
    fits = Fits(
        np.empty((size, *shape)), np.empty(shape), np.zeros(shape, np.int32), np.zeros(shape, "i1")
    )
    if fits.status.size == 0:
        return fits

    settings = _settings(size, cases.n_groups, shape_bounds, prior or Prior(0.0))
    address = lane_routines(family, score, n_centre == n_spread == 1).address
    scratch = allocate(job, size, address, settings)

    def signature() -> Any:
        return _signature(job, "observed", "table", "bias", "prior"), typeof(scratch), typeof(fits)

    compiled(fit_all, table.dtype.name, signature)(tuple(job), scratch, fits)
    return fits


def window_means(values: NDArray, windows: Windows) -> tuple[NDArray, NDArray]:
    """Weighted means (K, window, location) of ``values`` (K, run, location), and the weights' sums.

    Each location counts the runs in which all its K values are finite. No run gives NaN.
    """
    from numba import typeof

    from gridemos.core.solver.means import average_windows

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


def _settings(
    size: int, n_groups: int, shape_bounds: tuple[float, float], prior: Prior
) -> dict[str, Any]:
    """The sections of the workspace that are the same for all problems."""
    grouped = np.zeros(size)
    grouped[1 : 1 + n_groups] = 1 / max(n_groups, 1)
    settings: dict[str, Any] = {"grouped": grouped, "prior": np.nan}
    settings["shape_lower"], settings["shape_upper"] = shape_bounds
    for name, given in {
        "strength": prior.strength,
        "least_deviation": prior.least_deviation,
    }.items():
        settings[name] = values = np.broadcast_to(np.asarray(0 if given is None else given), size)
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError(f"Found the {name} {values}. Give finite numbers from 0 up.")
    return settings


def _signature(job: Job, *strided: str) -> Any:
    """The type of a job in which these arrays may have any layout, and may be read-only."""
    from numba import typeof, types

    members = [
        typeof(value).copy(layout="A", readonly=True) if name in strided else typeof(value)
        for name, value in job._asdict().items()
    ]
    return types.Tuple(members)
