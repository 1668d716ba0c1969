"""Simple kriging in a moving neighbourhood that leaves no seams.

Positions are rows of three coordinates in km, so distances are chords through the Earth, and the
poles and the date line are nothing special. Between two places a field has the covariance
variance · share · exp(−distance / reach). The rest, the nugget, belongs to each place alone.
"""

from typing import Any, NamedTuple

import numpy as np

from gridemos.core.compile import compiled
from gridemos.core.family import Floats

# A place has this many neighbours, which fade out over the last part of their radius.
_NEIGHBOURS, _FADING_PART = 16, 0.3
# The most stations that a covariance is learned around.
_MOST_SAMPLED = 512
# The covariances that are weighed, and the classes of distance in km that pairs are put in.
_SHARES, _REACHES = np.linspace(0.05, 0.95, 10), np.geomspace(2, 4096, 23)
_DISTANCE_EDGES = np.geomspace(1, 8192, 27)
# The log-normal prior of the reach.
_USUAL_REACH, _REACH_LOG_SD = 60.0, 1.5


class Covariance(NamedTuple):
    variance: float
    share: float
    reach: float


class Neighbours(NamedTuple):
    """The nearest stations of each place, on (place, neighbour)."""

    rows: np.ndarray
    #: From 1 down to 0 at the distance of the first station that is no neighbour.
    presence: Floats


def nearest(places: Floats, stations: Floats, count: int) -> tuple[Floats, np.ndarray]:
    """The distances and rows of the nearest stations; infinity and 0 where there is none."""
    from scipy.spatial import KDTree

    known, asked = (np.flatnonzero(np.isfinite(each[:, 0])) for each in (stations, places))
    km, rows = np.full((len(places), count), np.inf), np.zeros((len(places), count), np.intp)
    if known.size and asked.size:
        km[asked], found = KDTree(stations[known]).query(places[asked], range(1, count + 1))
        rows[asked] = np.append(known, 0)[found]
    return km, rows


def neighbours_of(places: Floats, stations: Floats) -> Neighbours:
    km, rows = nearest(places, stations, min(_NEIGHBOURS, len(stations)) + 1)
    with np.errstate(invalid="ignore"):
        inside = np.nan_to_num((1 - km[:, :-1] / (km[:, -1:] + 1e-9)) / _FADING_PART).clip(0, 1)
    return Neighbours(np.ascontiguousarray(rows[:, :-1]), inside * (2 - inside))


def sample_of(stations: Floats) -> np.ndarray:
    """Rows that are spread over the network, whatever the order of its list."""
    return np.lexsort(stations.T)[:: -(-len(stations) // _MOST_SAMPLED)]


def pairs_of(stations: Floats, sample: np.ndarray) -> np.ndarray:
    """Rows as (2, sampled, partner): each station with its 1st, 2nd, ... up to 255th nearest."""
    placed = np.isfinite(stations[:, 0])
    sample, count = sample[placed[sample]], min(placed.sum(), 256)
    ranks = np.unique(np.geomspace(1, 255, 24).astype(int))
    rows = nearest(stations[sample], stations, max(count, 1))[1]
    partners = rows[:, ranks[ranks < count]]
    # Among stations at one position, any may come first.
    partners = np.where(partners == sample[:, None], rows[:, :1], partners)
    return np.stack(np.broadcast_arrays(sample[:, None], partners))


def learn_covariance(
    stations: Floats, pairs: np.ndarray, values: Floats, variance: float, noise: Floats
) -> Covariance:
    """The posterior mean of the share and the log reach, from the differences within pairs.

    Half a squared difference has the mean γ = variance · (1 − share · correlation) + noise, and the
    normal log likelihood −(log γ + half square / γ) / 2. Pairs overlap, so all those of one station
    count as two.
    """
    first, second = pairs
    km = np.linalg.norm(stations[first] - stations[second], axis=1)
    classes = np.digitize(km, _DISTANCE_EDGES)
    count = np.bincount(classes, minlength=1)
    km, seen, floor = (
        np.bincount(classes, each, minlength=1) / np.maximum(count, 1)
        for each in (
            km,
            (values[first] - values[second]) ** 2 / 2,
            (noise[first] + noise[second]) / 2,
        )
    )
    expected = variance * (1 - _SHARES[:, None, None] * np.exp(-km / _REACHES[:, None])) + floor
    worth = min(2 * np.unique(first).size / max(first.size, 1), 0.5)
    log_posterior = -0.5 * worth * (np.log(expected) + seen / expected) @ count
    log_posterior -= 0.5 * (np.log(_REACHES / _USUAL_REACH) / _REACH_LOG_SD) ** 2
    posterior = np.exp(log_posterior - log_posterior.max())
    posterior /= posterior.sum()
    share, log_reach = posterior.sum(axis=1) @ _SHARES, posterior.sum(axis=0) @ np.log(_REACHES)
    return Covariance(variance, share, np.exp(log_reach))


def krige(
    covariance: Covariance,
    stations: Floats,
    noise: Floats,
    values: Floats,
    places: Floats,
    neighbours: Neighbours,
) -> tuple[Floats, Floats]:
    """Fields of mean zero at ``places``, and the variance that is left unknown at each.

    ``values`` has a column for each field, and ``noise`` the variance of each station's error.
    """
    scale, count = 1 / covariance.reach, neighbours.rows.shape[1]
    estimates, explained = np.zeros((len(places), values.shape[1])), np.zeros(len(places))
    own = (1 + noise / covariance.variance) / covariance.share
    # What has no position has no presence either, so any finite position will do.
    given = np.nan_to_num(stations * scale), own, values, np.nan_to_num(places * scale), *neighbours
    compiled(_krige, "float64", _signature)(
        *map(np.ascontiguousarray, given), np.empty((count + 1, count)), estimates, explained
    )
    return estimates, covariance.variance * (1 - covariance.share * explained)


def _signature() -> Any:
    from numba import float64, intp, void

    vector, matrix = float64[::1], float64[:, ::1]
    return void(matrix, vector, matrix, matrix, intp[:, ::1], matrix, matrix, matrix, vector)


def _krige(
    stations: Floats,
    own: Floats,
    values: Floats,
    places: Floats,
    rows: np.ndarray,
    presence: Floats,
    factor: Floats,
    estimates: Floats,
    explained: Floats,
) -> None:
    """Solve C w = c by Cholesky's method, with c as a last row of the factor.

    The covariances of a neighbour are multiplied by its presence, so its weight has fallen to zero
    by the time that another takes its place.
    """
    count = rows.shape[1]
    for p in range(len(places)):
        for i in range(count + 1):
            here = stations[rows[p, i]] if i < count else places[p]
            present = presence[p, i] if i < count else 1.0
            squares = 0.0
            for j in range(i):
                there, apart = stations[rows[p, j]], 0.0
                for axis in range(3):
                    apart += (here[axis] - there[axis]) ** 2
                entry = present * presence[p, j] * np.exp(-np.sqrt(apart))
                for k in range(j):
                    entry -= factor[i, k] * factor[j, k]
                factor[i, j] = entry = entry * factor[j, j]
                squares += entry * entry
            if i < count:
                factor[i, i] = 1 / np.sqrt(own[rows[p, i]] - squares)  # kept as its reciprocal
            else:
                explained[p] = squares
        for i in range(count - 1, -1, -1):
            weight = factor[count, i] * factor[i, i]
            for j in range(i):
                factor[count, j] -= weight * factor[i, j]
            weight *= presence[p, i]
            for field in range(values.shape[1]):
                estimates[p, field] += weight * values[rows[p, i], field]
