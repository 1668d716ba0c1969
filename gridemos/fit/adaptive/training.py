"""Fit the adaptive model to a cube: first the pool's sample, then every location."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from gridemos.core.adaptive.design import DAY, Design
from gridemos.core.adaptive.links import coefficient_names
from gridemos.core.adaptive.scan import State
from gridemos.core.counter_random import axis_keys
from gridemos.cube.axes import STATISTIC, Axes
from gridemos.cube.cf.quantities import Kind
from gridemos.cube.description import Description
from gridemos.cube.indexing import as_indexer, regular_chunks, take_blocks
from gridemos.cube.layout import Array, to_canonical
from gridemos.fit.adaptive.blocks import Pass, scan_blocks, separately_if_large
from gridemos.fit.adaptive.model import design_of, seconds, table_rows, unpack
from gridemos.fit.member_statistics import Statistics, as_trained_on, typical_amount
from gridemos.model.specification import Specification

# The pool's sample has at most this many locations, and fewer where there are many leads.
_MOST_SAMPLED, _MOST_SAMPLED_CELLS, _FEWEST_SAMPLED = 1024, 2**15, 128
_DAYS_TO_FORGET = 300


class Resumption(NamedTuple):
    """Where a fit takes up an earlier one, and where it leaves states for a later one."""

    #: By the position of the last run that each has seen; at most one for a time of day.
    states: Mapping[int, State] = {}
    #: The positions of the runs after which the state is wanted.
    checkpoints: Sequence[int] = ()
    #: The positions of the sample along each dimension of the locations, if not the usual ones.
    sample: Sequence[np.ndarray] | None = None


def scanned_axes(axes: Axes) -> Axes:
    """Sums over locations run in one order, whatever that of the user's dimensions."""
    return dataclasses.replace(axes, location=tuple(sorted(axes.location)))


def design_for(description: Description, spec: Specification) -> Design:
    # Calms are too rare to need more than the censoring itself.
    mass = description.quantity.kind is not Kind.SPEED and spec.families[0].censored
    amount = typical_amount(description.quantity, spec, unknown=0.0) if mass else 0.0
    design = design_of(spec, description.axes, mass_at_limits=mass)
    return dataclasses.replace(design, everyday_amount=amount)


def run_times(design: Design, axes: Axes) -> np.ndarray:
    return seconds((axes.issue_time if design.whole_runs else axes.valid_time)[:, 0])


def sample_of(sizes: Sequence[int], leads: int) -> list[np.ndarray]:
    """Positions along each dimension of the locations: one at random in each of even stretches."""
    room = float(np.clip(_MOST_SAMPLED_CELLS // leads, _FEWEST_SAMPLED, _MOST_SAMPLED))
    counts = list(sizes)
    if math.prod(sizes) > room:
        for done, axis in enumerate(np.argsort(sizes, kind="stable")):
            counts[axis] = min(sizes[axis], int(room ** (1 / (len(sizes) - done)) + 1e-9))
            room /= counts[axis]
    sample = []
    for size, count in zip(sizes, counts, strict=True):
        edges = np.arange(count + 1) * size // count
        offsets = axis_keys("pool", count) % np.diff(edges).astype(np.uint64)
        sample.append(edges[:-1] + offsets.astype(np.intp))
    return sample


def fit_adaptive(
    statistics: Statistics,
    observed: xr.Variable,
    spec: Specification,
    targets: np.ndarray,
    resumption: Resumption | None = None,
) -> tuple[dict[str, xr.Variable], dict[int, State]]:
    """The coefficients of the runs at ``targets``, and the states at the checkpoints.

    States keep the canonical dimensions of the cube, with the leads in rising order.
    """
    description, (states, checkpoints, sample) = statistics.description, resumption or Resumption()
    axes, design = scanned_axes(description.axes), design_for(description, spec)
    times, by_lead = run_times(design, axes), np.argsort(axes.leads)
    rows = np.array([statistics.labels.index(row) for row in table_rows(spec, design)])
    table = to_canonical(statistics.table.transpose(STATISTIC, ...), axes)
    table = _take(_take(table, rows, 0), by_lead, 2)
    observed = as_trained_on(observed, table.dtype, spec)
    outcomes = _take(to_canonical(observed, axes)[None], by_lead, 2)
    sizes = [description.cases.sizes[dim] for dim in axes.location]
    sample = sample_of(sizes, by_lead.size) if sample is None else sample

    def sampled(array: Array) -> Array:
        for axis, positions in enumerate(sample, array.ndim - len(sample)):
            array = _take(array, positions, axis)
        return array

    if spec.static:
        times, targets = _with_closing_runs(design, times)
        table, outcomes = (_with_missing_runs(array, times.size) for array in (table, outcomes))
    plan = Pass(design, times, list(states), targets, checkpoints, len(sizes))
    if [positions.size for positions in sample] == sizes:
        fitted, shared, kept = scan_blocks(plan, table, outcomes, states)
    else:
        few, their_outcomes = (
            sampled(separately_if_large(a, len(sizes))) for a in (table, outcomes)
        )
        of_sample = {
            run: state._replace(local=sampled(state.local)) for run, state in states.items()
        }
        _, shared, records = scan_blocks(plan, few, their_outcomes, of_sample)
        fitted, _, kept = scan_blocks(plan, table, outcomes, states, shared)
        kept = {run: records[run]._replace(local=state.local) for run, state in kept.items()}
    if not targets.size:
        return {}, kept

    # Back from the order of time and of lead to the user's.
    by_time, back = np.argsort(np.argsort(times[targets])), np.argsort(by_lead)
    fitted = _take(_take(fitted, by_time, 1, alike=True), back, 2)
    shared = _take(_take(shared, plan.step_of(targets), 1), back, 2)
    if spec.static:
        fitted, shared = _mean_over_series(design, fitted), shared.mean(axis=1, keepdims=True)
    variables = unpack(design, spec, axes, fitted, shared)
    if spec.static and axes.run:
        variables = {name: variable.isel({axes.run: 0}) for name, variable in variables.items()}
    dims = description.cases.dims
    return {n: v.transpose(*dims, missing_dims="ignore") for n, v in variables.items()}, kept


def _with_closing_runs(design: Design, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add two runs to each series, and give the positions of the second ones.

    By the first all outcomes are known, and by the second the recent weather is forgotten.
    """
    last = (times.max() // DAY + design.lags.max() + 1) * DAY + np.unique(times % DAY)
    times = np.concatenate([times, last, last + _DAYS_TO_FORGET * DAY])
    return times, np.arange(times.size - last.size, times.size)


def _with_missing_runs(array: Array, count: int) -> Array:
    shape = (len(array), count - array.shape[1], *array.shape[2:])
    return np.concatenate([array, np.broadcast_to(array.dtype.type("nan"), shape)], axis=1)


def _mean_over_series(design: Design, fitted: Array) -> Array:
    """One set of coefficients for all times of day, each weighted by its training cases."""
    row = coefficient_names(design).index("training_cases")
    cases = fitted[row].sum(axis=0, keepdims=True)
    weights = (fitted[row] + 1e-3) * np.isfinite(fitted[0])
    total = weights.sum(axis=0, keepdims=True)
    mean = np.where(weights > 0, fitted * weights, 0).sum(axis=1, keepdims=True)
    mean = mean / np.where(total > 0, total, np.nan)
    return np.concatenate([mean[:row], cases[None], mean[row + 1 :]])


def _take(array: Array, positions: np.ndarray, axis: int, *, alike: bool = False) -> Array:
    """Lazily in one chunk along ``axis``, or with ``alike`` in chunks as long as the array's."""
    if isinstance(index := as_indexer(positions), slice):
        return array[(slice(None),) * axis + (index,)]
    longest = max(array.chunks[axis]) if alike and hasattr(array, "chunks") else positions.size
    return take_blocks(array, positions, (regular_chunks(positions.size, longest),), axis=axis)
