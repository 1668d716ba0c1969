"""Match two lists of stations: by identifier, or failing that by position."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridemos.cube.cf.names import Labelled
from gridemos.cube.remedies import by_xarray
from gridemos.cube.space.positions import (
    distance_km,
    nearest_points,
    only_counts,
    read_labels,
    stated_positions,
    unit_vectors,
)
from gridemos.errors import Either, InputError, warn

_SAME_PLACE_KM = 0.2
_SAME_STATION_KM = 10.0
_SAME_SITE_KM = 50.0  # a lone site may be the nearest point of a coarse grid
_ID_NAMES = re.compile(
    r"((station|site|location|stn|stat|spot|point)s?_?(id|code|number|no|name)?|s?id|name"
    r"|(wmo|icao|wigos|synop)(_?(id|code|number))?|.*_id)$",
    re.I,
)
_NO_LABEL = {"", "nan", "none", "<na>"}

Labels = list[str | None]


@dataclass(frozen=True, eq=False)
class Stations:
    """The stations of one side. A cube with no station dimension has one."""

    size: int
    ids: dict[str, np.ndarray]  # best first
    counter: tuple[str, np.ndarray] | None  # the dimension's labels, if just 0, 1, 2, ...
    vectors: np.ndarray | None  # positions as unit vectors

    @property
    def labels(self) -> Labels:
        """Names for messages."""
        fallback = self.counter[1] if self.counter else np.arange(self.size)
        return _as_text(next(iter(self.ids.values()), fallback))


def stations_of(obj: Labelled, dims: tuple[str, ...]) -> Stations:
    """The identifiers and positions along one station dimension, or those of a single site."""
    ranked, counter = [], None
    for key, coord in obj.coords.variables.items():
        name = str(key)
        if not set(coord.dims) <= set(dims) or (dims and not coord.dims):
            continue
        declared = coord.attrs.get("cf_role") in ("timeseries_id", "station_id")
        is_index = dims == (name,)
        if not (declared or is_index or _ID_NAMES.match(name)):
            continue
        values = np.ravel(read_labels(coord).values)
        if is_index and not declared and only_counts(name, values):
            counter = (name, values)
        else:
            ranked.append(((not declared, "name" in name.lower(), not is_index), name, values))
    ranked.sort(key=lambda entry: entry[0])
    degrees = stated_positions(obj, dims)
    return Stations(
        size=int(np.prod([obj.sizes[dim] for dim in dims])),
        ids={name: values for _, name, values in ranked},
        counter=counter,
        vectors=None if degrees is None else unit_vectors(*degrees).reshape(-1, 3),
    )


def match_stations(source: Stations, like: Stations, what: str) -> np.ndarray:
    """For each station of ``like`` its row in ``source``, or -1. Reports what is left over."""
    pairs = _comparable_ids(source, like)
    own, wanted, index = source.labels, like.labels, np.full(like.size, -1)
    if pairs:
        index, own, wanted = _best_match(pairs, what)
    if source.ids and like.ids:
        _warn_if_apart(source, like, index, wanted, _SAME_STATION_KM, what)
    else:
        index = _match_without_ids(source, like, index, what)
    if (index < 0).all():
        raise InputError(
            f"No station is common to the forecast ({few(wanted)}) and the {what} "
            f"({few(own)}). Give both the same identifiers, with ",
            by_xarray(".assign_coords(...)"),
            ".",
        )
    if (index < 0).any():
        lacking = [wanted[row] for row in np.flatnonzero(index < 0)]
        spare = [own[row] for row in np.setdiff1d(np.arange(source.size), index)]
        warn(
            f"{len(lacking)} of {like.size} forecast stations have no {what}: {few(lacking)}."
            + (f" {len(spare)} in the {what} have no forecast: {few(spare)}." if spare else "")
        )
    return index


def new_stations(known: Stations, offered: Stations, what: str) -> np.ndarray:
    """The rows of ``offered`` that `match_stations` would not find among ``known``."""
    return np.flatnonzero(_rows_among(known, offered, what) < 0)


def stations_among(known: Stations, offered: Stations, what: str) -> np.ndarray:
    """`match_stations` for two lists with positions, where it is no fault to be absent."""
    if known.ids and offered.ids:
        index = _rows_among(known, offered, what)
        _warn_if_apart(known, offered, index, offered.labels, _SAME_STATION_KM, what)
        return index
    if known.size == offered.size == 1 and not (known.vectors is None or offered.vectors is None):
        return np.where(distance_km(known.vectors, offered.vectors) > _SAME_STATION_KM, -1, 0)
    try:
        return _rows_among(known, offered, what)
    except InputError:  # the positions do not pair up
        return np.full(offered.size, -1)


def _rows_among(known: Stations, offered: Stations, what: str) -> np.ndarray:
    pairs = _comparable_ids(known, offered)
    index = _best_match(pairs, what)[0] if pairs else np.full(offered.size, -1)
    if not (known.ids and offered.ids):
        index = _match_without_ids(known, offered, index, what)
    return index


def _comparable_ids(source: Stations, like: Stations) -> list[tuple[np.ndarray, np.ndarray]]:
    """The pairs of coordinates that may hold the same kind of identifier, likeliest first."""
    own, wanted = (list(side.ids.values()) for side in (source, like))
    if not (own and wanted):
        return list(itertools.product(own or _counted(source), wanted or _counted(like)))
    shared = [(source.ids[name], like.ids[name]) for name in like.ids if name in source.ids]
    pairs = shared + list(itertools.product(own, wanted))
    if not shared:
        pairs += itertools.product(_counted(source, as_ids=True), wanted)
        pairs += itertools.product(own, _counted(like, as_ids=True))
    return pairs


def _counted(sites: Stations, *, as_ids: bool = False) -> list[np.ndarray]:
    """The station numbers, if any. Only those from 1, of no "index", may be identifiers too."""
    if sites.counter is None:
        return []
    name, numbers = sites.counter
    return [] if as_ids and (name.lower().endswith("index") or numbers[0] != 1) else [numbers]


def _best_match(
    pairs: list[tuple[np.ndarray, np.ndarray]], what: str
) -> tuple[np.ndarray, Labels, Labels]:
    """The match by the first pair of identifiers that has any station in common."""
    unmatched = []
    for own, wanted in pairs:
        labels = _as_text(own), _as_text(wanted)
        numeric = own.dtype.kind in "iuf" or wanted.dtype.kind in "iuf"
        index = _match_labels(*labels, numeric, what)
        if (index >= 0).any():
            return index, *labels
        unmatched.append((index, *labels))
    return unmatched[0]


def _as_text(values: np.ndarray) -> Labels:
    labels: Labels = []
    for value in values.tolist():
        if isinstance(value, bytes):
            try:
                value = value.decode()
            except UnicodeDecodeError:
                value = value.decode("latin-1")
        elif isinstance(value, float) and value.is_integer():
            value = int(value)
        text = str(value).strip("\0 \t\r\n")
        labels.append(None if text.lower() in _NO_LABEL else text)
    return labels


def _match_labels(own: Labels, wanted: Labels, numeric: bool, what: str) -> np.ndarray:
    """Equal text matches. So do equal numbers, unless zeros alone tell two stations apart."""
    ambiguous: set[str] = set()
    for labels, side in ((own, what), (wanted, "forecast")):
        present = [label for label in labels if label is not None]
        if repeated := [label for label, count in Counter(present).items() if count > 1]:
            raise InputError(
                f"Found duplicate stations in the {side}: {few(repeated)}. Keep one of each, "
                "for example with ",
                by_xarray(".drop_duplicates(...)"),
                ", or give them distinct identifiers.",
            )
        ambiguous |= {key for key, count in Counter(map(_unpadded, present)).items() if count > 1}
    if own == wanted and any(own):
        return np.arange(len(own))
    numbers = [{_unpadded(label) for label in labels if label} for labels in (own, wanted)]
    if numeric and (clash := ambiguous & numbers[0] & numbers[1]):
        alike = sorted({label for label in own + wanted if label and _unpadded(label) in clash})
        raise InputError(
            f"The stations {few(alike)} differ only in leading zeros, and the other side has "
            "numbers for identifiers. Give both sides the same text identifiers."
        )

    def key(label: str) -> str:
        return label if _unpadded(label) in ambiguous else _unpadded(label)

    rows = {key(label): row for row, label in enumerate(own) if label}
    return np.array([rows.get(key(label), -1) if label else -1 for label in wanted])


def _unpadded(label: str) -> str:
    return (label.lstrip("0") or "0") if label.isdigit() else label


def _match_without_ids(
    source: Stations, like: Stations, counted: np.ndarray, what: str
) -> np.ndarray:
    """Match by position, else by ``counted`` (the match by station numbers), else by order."""
    in_order = np.arange(like.size)
    if source.size == like.size == 1:
        _warn_if_apart(source, like, in_order, like.labels, _SAME_SITE_KM, what)
        return in_order
    if source.vectors is not None and like.vectors is not None:
        guess = in_order if source.size == like.size and (counted < 0).all() else counted
        return _match_places(source.vectors, like.vectors, guess, what)
    if (counted >= 0).any() or all(side.ids or side.counter for side in (source, like)):
        return counted
    if source.size != like.size:
        raise InputError(
            f"The forecast has {like.size} location(s) and the {what} {source.size}, with no "
            "identifiers or positions on both sides to match them by. Label the stations with ",
            by_xarray(".assign_coords(...)"),
            ", or select the same ones.",
        )
    if source.ids or like.ids:
        warn(
            f"Only the {what if source.ids else 'forecast'} can be told apart by station "
            "identifiers, so both sides are taken to list the stations in the same order."
        )
    return in_order


def _match_places(own: np.ndarray, wanted: np.ndarray, guess: np.ndarray, what: str) -> np.ndarray:
    """Match by position, unless the guess from order or counters fits the positions as well."""
    nearest = nearest_points(own, wanted)[:, 0]
    gap = distance_km(own[nearest], wanted)
    guessed = guess >= 0
    worse = distance_km(own[guess], wanted) > np.minimum(gap + 1e-3, _SAME_STATION_KM)
    index = np.where(gap <= _SAME_PLACE_KM, nearest, -1)
    if guessed.any() and not np.where(guessed, worse, index >= 0).any():
        return guess
    if (index < 0).all() or not pd.Index(index[index >= 0]).is_unique:
        raise InputError(
            f"The forecast and the {what} share no station identifiers, and their positions do "
            f"not pair up one to one (the nearest are {np.fmin.reduce(gap):.3g} km apart). Give "
            "both the same identifiers",
            Either(", or interpolate with forecast.emos.at_stations(obs).", "."),
        )
    return index


def _warn_if_apart(
    source: Stations, like: Stations, index: np.ndarray, labels: Labels, limit: float, what: str
) -> None:
    if source.vectors is None or like.vectors is None:
        return
    gap = distance_km(source.vectors[index], like.vectors)
    apart = np.flatnonzero((index >= 0) & (gap > limit))
    if apart.size:
        warn(
            f"{apart.size} station(s) lie up to {gap[apart].max():.0f} km apart in the forecast "
            f"and in the {what}: {few([labels[row] for row in apart])}. They are paired all the "
            "same; check that they are the same places."
        )


def few(labels: Sequence[object]) -> str:
    """The first labels, for a message."""
    return ", ".join(map(str, labels[:5])) + (
        f" and {len(labels) - 5} more" if len(labels) > 5 else ""
    )
