"""Cut a scan into stretches of runs and tiles of locations, for arrays in memory or in Dask.

Each tile is a chain of tasks, one a stretch, that hand on the states. So a task holds one stretch
of one tile, however long the archive, and the graph grows with the chunks alone.
"""

import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from gridemos.core.adaptive import links
from gridemos.core.adaptive.design import DAY, Design
from gridemos.core.adaptive.scan import (
    Scanned,
    State,
    States,
    runs_needed,
    scan,
    shared_rows,
    state_sizes,
)
from gridemos.core.adaptive.terms import Runs
from gridemos.cube.indexing import Chunks, as_indexer, read_separately
from gridemos.cube.layout import Array
from gridemos.fit.dask.block_sizes import split_chunks
from gridemos.fit.dask.blocks import gather_runs
from gridemos.fit.leaks import warn_of_leaks

_STRETCH_BYTES = 48e6
# A tile's state is sized as if it were this many times as large, to leave room for its stretch.
_STATE_SHARE = 3
_LARGE_BYTES = 32e6


class Stretch(NamedTuple):
    """What one task scans."""

    #: The positions in the cube of the runs that it reads, oldest first, and their times.
    runs: np.ndarray
    times: np.ndarray
    new: np.ndarray
    wanted: np.ndarray


@dataclass(frozen=True, eq=False)
class Pass:
    """Which runs a scan goes through. All positions are in the cube, which need not be sorted."""

    design: Design
    times: np.ndarray
    #: The runs that the given states have seen last, those to fit, and those to keep a state of.
    resumed: Sequence[int]
    targets: np.ndarray
    checkpoints: Sequence[int]
    location_dims: int

    def clock(self, run: int) -> int:
        return int(self.times[run] % DAY)

    def _up_to(self, runs: Sequence[int]) -> np.ndarray:
        """The runs of each series as far as the last of ``runs`` in it."""
        found, clocks = np.zeros(self.times.size, bool), self.times % DAY
        for clock in np.unique(clocks[list(runs)]):
            last = self.times[list(runs)][clocks[list(runs)] == clock].max()
            found |= (clocks == clock) & (self.times <= last)
        return found

    @cached_property
    def steps(self) -> np.ndarray:
        """The runs to scan, oldest first."""
        new = self._up_to([*self.targets, *self.checkpoints]) & ~self._up_to(self.resumed)
        return np.flatnonzero(new)[np.argsort(self.times[new])]

    def step_of(self, runs: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.times[self.steps], self.times[runs])

    def stretches(self, longest: int) -> list[Stretch]:
        """Each checkpoint ends one, so that its state is among the results."""
        order, done = np.argsort(self.times), self._up_to(self.resumed)
        ends = self.step_of(np.array(self.checkpoints, np.intp)) + 1
        ends = np.union1d(ends, np.arange(longest, self.steps.size, longest))
        wanted, stretches = np.isin(np.arange(done.size), self.targets), []
        for steps in np.split(self.steps, ends[ends < self.steps.size]):
            new = np.zeros(done.size, bool)
            new[steps] = True
            runs = order[runs_needed(self.design, self.times[order], done[order], new[order])]
            stretches.append(Stretch(runs, self.times[runs], new[runs], (new & wanted)[runs]))
            done |= new
        return stretches


def separately_if_large(array: Array, location_dims: int) -> Array:
    """Every tile waits for the sample, so shared reads would hold all tiles in memory till then."""
    lazy = isinstance(array, da.Array)
    if lazy and array.nbytes > _LARGE_BYTES and math.prod(array.numblocks[-location_dims:]) > 1:
        return read_separately(array)
    return array


def scan_blocks(
    plan: Pass, table: Array, observed: Array, states: Mapping[int, State], shared: Array = None
) -> tuple[Array, Array, dict[int, State]]:
    """`scan` on canonical arrays that start with an axis of rows.

    It gives the coefficients of the targets and what is shared at each step, both oldest first,
    and the states by checkpoint.
    """
    by_clock: States = {plan.clock(run): state for run, state in states.items()}
    inputs = table, observed, shared, *itertools.chain(*states.values())
    if any(isinstance(each, da.Array) for each in inputs):
        return _lazily(plan, da.asarray(table), da.asarray(observed), by_clock, shared)
    results, kept, first = [], {}, 0
    for stretch in plan.stretches(plan.steps.size):
        runs, steps = as_indexer(stretch.runs), slice(first, first + stretch.new.sum())
        given = None if shared is None else shared[:, steps]
        fitted, learned, by_clock = _scan_block(
            plan.design,
            plan.location_dims,
            stretch,
            table[:, runs],
            observed[:, runs],
            given,
            by_clock,
        )
        results.append((fitted, learned))
        first = steps.stop
        if (last := int(plan.steps[first - 1])) in plan.checkpoints:
            kept[last] = by_clock[plan.clock(last)]
    fitted, learned = (
        parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        for parts in zip(*results, strict=True)
    )
    return fitted, learned, kept


def _scan_block(
    design: Design,
    location_dims: int,
    stretch: Stretch,
    table: np.ndarray,
    observed: np.ndarray,
    shared: np.ndarray | None,
    states: States,
) -> Scanned:
    """`scan`, with the extra dimensions flattened into one and the locations into another."""
    extra, locations = np.split(table.shape[3:], [table.ndim - 3 - location_dims])
    leads, extras = table.shape[2], int(extra.prod())

    def flat(array: Any, leading: int) -> Any:
        return None if array is None else array.reshape(*array.shape[:leading], leads, extras, -1)

    def flat_state(state: State) -> State:
        if shared is not None:
            return State(flat(state.local, 1))
        return State(flat(state.local, 1), flat(state.sums, 1)[..., 0], flat(state.awaited, 1))

    def shaped(array: Any, leading: int, last: Any = locations) -> Any:
        return (
            None if array is None else array.reshape(*array.shape[:leading], leads, *extra, *last)
        )

    runs = Runs(stretch.times, flat(table, 2), flat(observed, 2)[0])
    flat_states = {clock: flat_state(state) for clock, state in states.items()}
    result = scan(design, runs, stretch.new, stretch.wanted, flat_states, flat(shared, 2))
    if shared is None and stretch.wanted.any():
        warn_of_leaks(design.fields, shared_rows(design).views(result.shared[:, -1])["explained"])
    return Scanned(
        shaped(result.coefficients, 2),
        shaped(result.shared, 2, (1,) * location_dims),
        {
            clock: State(shaped(each.local, 1), shaped(each.sums, 1, ()), shaped(each.awaited, 1))
            for clock, each in result.states.items()
        },
    )


def _lazily(
    plan: Pass, table: da.Array, observed: da.Array, states: States, shared: Array
) -> tuple[Array, Array, dict[int, State]]:
    design, is_sample = plan.design, shared is None
    free = range(table.ndim - 2 - plan.location_dims, table.ndim - 2)
    whole: Chunks = tuple((size,) for size in table.shape[2:])
    space, state_rows = whole, state_sizes(design)[0]
    if not is_sample:
        series = np.unique(plan.times[plan.steps] % DAY).size
        own = whole[: free.start] + table.chunks[2 + free.start :]
        space = split_chunks(own, free, _STATE_SHARE * 8 * state_rows * series)
    rows = len(links.coefficient_names(design))
    written = rows * plan.targets.size / plan.steps.size
    run_bytes = (table.dtype.itemsize * (len(table) + 1) + 4 * written) * math.prod(map(max, space))
    stretches = plan.stretches(max(1, int(_STRETCH_BYTES // run_bytes)))
    steps = tuple(int(each.new.sum()) for each in stretches)

    index, lengths = np.concatenate([s.runs for s in stretches]), [s.runs.size for s in stretches]
    table, observed = (gather_runs(a, index, tuple(lengths), space) for a in (table, observed))
    sources = [table, observed]
    if not is_sample:
        shared = da.asarray(shared).rechunk((-1, steps, *[-1] * len(space)), method="tasks")
        sources.append(shared)
    starts = {
        clock: [
            da.asarray(part).rechunk((-1, *space[: part.ndim - 1]), method="tasks")
            for part in cast(Any, state)[: 3 if is_sample else 1]
        ]
        for clock, state in states.items()
    }
    sources += itertools.chain(*starts.values())

    # The design's cached values would make its token depend on what has been looked up.
    settings = repr(design), design.leads, design.waits, list(starts)
    name = f"scan-{tokenize(settings, stretches, sources)}"
    tiles, origin = list(np.ndindex(*map(len, space))), (0,) * len(space)
    layer: dict[Any, Any] = {}
    for tile in tiles:
        parts = [[(a.name, 0, *tile[: a.ndim - 1]) for a in each] for each in starts.values()]
        layer[f"states-{name}", 0, *tile] = (partial(_states_of, tuple(starts)), parts)
        for i, stretch in enumerate(stretches):
            layer[name, i, *tile] = (
                partial(_scan_block, design, plan.location_dims, stretch),
                (table.name, 0, i, *tile),
                (observed.name, 0, i, *tile),
                None if is_sample else (shared.name, 0, i, *origin),
                (f"states-{name}", i, *tile),
            )
            layer[f"states-{name}", i + 1, *tile] = (operator.itemgetter(2), (name, i, *tile))
    graph = HighLevelGraph.from_collections(name, layer, dependencies=sources)

    def array(label: str, tasks: dict[Any, Any], chunks: tuple, dtype: str) -> da.Array:
        own = f"{label}-{name}"
        tasks = {(own, *block): task for block, task in tasks.items()}
        layers = HighLevelGraph({**graph.layers, own: tasks}, {**graph.dependencies, own: {name}})
        return da.Array(layers, own, chunks, meta=np.empty((0,) * len(chunks), dtype))

    def joined(label: str, part: int, sizes: Sequence[int], rows: int, *rest: Any) -> da.Array:
        """One part of the results, along the stretches that have any of it."""
        filled = [i for i, size in enumerate(sizes) if size] or [0]
        tasks = {
            (0, block, *tile): (operator.itemgetter(part), (name, i, *tile))
            for block, i in enumerate(filled)
            for tile in tiles
        }
        return array(label, tasks, ((rows,), tuple(sizes[i] for i in filled), *rest[0]), rest[1])

    def state_after(run: int) -> State:
        after = int(np.searchsorted(np.cumsum(steps), plan.step_of(np.array(run)), "right")) + 1
        sizes = state_sizes(design)
        parts = []
        for part, size in enumerate(sizes[: 3 if is_sample else 1]):
            dims = free.start if part == 1 else len(space)
            pick = partial(_part_of_state, plan.clock(run), part)
            tasks = {(0, *tile[:dims]): (pick, (f"states-{name}", after, *tile)) for tile in tiles}
            parts.append(array(f"state-{run}-{part}", tasks, ((size,), *space[:dims]), "f8"))
        return State(*parts)  # type: ignore[arg-type]

    fitted = joined("fit", 0, [int(s.wanted.sum()) for s in stretches], rows, space, "f4")
    if is_sample:
        one_place = whole[: free.start] + ((1,),) * plan.location_dims
        shared = joined("pool", 1, steps, shared_rows(design).size, one_place, "f8")
    return fitted, shared, {run: state_after(run) for run in plan.checkpoints}


def _states_of(clocks: tuple[int, ...], parts: list[list[np.ndarray]]) -> States:
    return {clock: State(*each) for clock, each in zip(clocks, parts, strict=True)}


def _part_of_state(clock: int, part: int, states: States) -> Any:
    return states[clock][part]
