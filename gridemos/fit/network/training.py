"""Train a network for each refit date, in memory or as Dask tasks, and name its arrays."""

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from gridemos.core.fitting import Status
from gridemos.core.network import layers
from gridemos.core.network.training import (
    FIRST_INPUT,
    LEAD,
    Problem,
    Trained,
    lead_index,
    train,
    untrained,
)
from gridemos.cube.axes import Axes
from gridemos.cube.cf.metadata import flag_attrs
from gridemos.cube.description import Description
from gridemos.cube.indexing import as_indexer, regular_chunks, take_blocks
from gridemos.cube.layout import Array
from gridemos.cube.time.instants import DAY
from gridemos.fit.adaptive.model import seconds
from gridemos.fit.coefficients import status_name
from gridemos.fit.member_statistics import Statistics, typical_amount
from gridemos.fit.network.cases import Sample, is_everywhere, lead_hours, run_times, site_dims
from gridemos.fit.network.inputs import SEASON, Inputs
from gridemos.fit.windows import refit_times
from gridemos.model.specification import Specification

PREFIX, EMBEDDING, WEIGHT = "network_", "network_location", "weight_network"
INPUT, EMBEDDING_DIMS = "network_input", ("network_number", "network_embedding")
#: A rolling fit looks back on at most this many runs.
MOST_RUNS = 3000
_MOST_CASES, _FEWEST_CASES = 2**17, 60
_DAY_SECONDS = 86_400
# The bounds of 1/df, and of the shift in standard deviations of the error.
_SHAPE_BOUNDS = {"t": (0.005, 0.25), "csg0": (0.01, 1.0)}
_MEANINGS = {
    "layer_1": "weights of the inputs in the first hidden layer",
    "embedding_layer": "weights of the location's embedding in the first hidden layer",
    "bias_1": "biases of the first hidden layer",
    "layer_2": "weights of the second hidden layer",
    "bias_2": "biases of the second hidden layer",
    "layer_3": "weights of the second hidden layer in the outputs",
    "direct_layer": "weights of the inputs in the outputs",
    "bias_3": "biases of the outputs: the shift in scales, and the log factor of the scale",
    "input_mean": "mean of each input in training",
    "input_sd": "standard deviation of each input in training",
    "error_sd": "root mean square error of the first guess in training",
    "shape": "shape of the distribution, where the network learns one",
    "trust_elsewhere": "share of its weight in the blend that the network has without an embedding",
}
_log = logging.getLogger("gridemos")


class History(NamedTuple):
    """A table of cases, with the `run_times` of its rows and the locations that it is from."""

    table: Array
    times: np.ndarray
    sample: Sample


def refit_dates(times: np.ndarray, spec: Specification) -> np.ndarray:
    """In seconds, when the network of each run was trained: at 00 UTC, for runs of every hour."""
    midnight = (times // _DAY_SECONDS).astype("M8[D]").astype("M8[ns]")
    return seconds(refit_times(midnight, spec.refit_every or DAY))


def runs_trained_on(times: np.ndarray, date: int, spec: Specification) -> np.ndarray:
    """The positions of the runs that the network of a refit date looks back on, oldest first."""
    order = np.argsort(times)
    age = (date - times[order]) / _DAY_SECONDS
    return order[(age > 0) & (age <= (spec.window or math.inf))][-MOST_RUNS:]


def cases_a_run(runs: int) -> int:
    """How many cases of each of so many runs a training takes, which bounds its memory."""
    return max(_MOST_CASES // max(runs, 1), 1)


def fit_networks(
    history: History, targets: Statistics, spec: Specification
) -> dict[str, xr.Variable]:
    """The networks that serve the runs of ``targets``."""
    description, axes = targets.description, targets.description.axes
    sites = _site_numbers(description, history.sample)
    problem = _problem(targets, spec, int(sites.max()) + 1)
    if spec.static:
        dates, rows = [None], np.zeros(1, np.intp)
    else:
        unique, rows = np.unique(refit_dates(run_times(axes), spec), return_inverse=True)
        dates = unique.tolist()
    blank = untrained(problem, history.table.shape[2] - FIRST_INPUT)
    trainer = partial(_train, problem, _waits(axes, spec), spec.seed or 0)
    results, lazy = [], isinstance(history.table, da.Array)
    for number, date in enumerate(dates, 1):
        runs = (
            np.argsort(history.times)
            if date is None
            else runs_trained_on(history.times, date, spec)
        )
        if not runs.size:
            results.append(blank)
            continue
        table = history.table[:, : cases_a_run(runs.size)][as_indexer(runs)]
        task = partial(trainer, history.times[runs], date, f"{number} of {len(dates)}")
        results.append(_lazily(task, table, blank) if lazy else task([table]))
    stacked = Trained(*((da if lazy else np).stack(part) for part in zip(*results, strict=True)))
    return _named(stacked, rows, sites, targets, spec)


def _lazily(task: Callable, table: da.Array, like: Trained) -> Trained:
    # Unoptimised, so that the trainings share the tasks that make the table.
    blocks = table.to_delayed(optimize_graph=False).ravel().tolist()
    name = f"train-network-{tokenize(task, table)}"
    pairs = zip(dask.delayed(task, nout=len(like))(blocks, dask_key_name=name), like, strict=True)
    return Trained(*(da.from_delayed(part, each.shape, each.dtype) for part, each in pairs))


def _problem(statistics: Statistics, spec: Specification, sites: int) -> Problem:
    description, names = statistics.description, Inputs.of(statistics.labels, spec).names
    bounds = spec.shape_bounds if "gev" in spec.model else _SHAPE_BOUNDS.get(spec.model, (0.0, 0.0))
    return Problem(
        model=spec.model,
        limits=spec.families[0].training_distribution.limits,
        shape_bounds=(1 / spec.df,) * 2 if spec.df else bounds,
        blended=spec.blended,
        lead_hours=lead_hours(description.axes),
        sites=sites,
        season=[names.index(name) for name in SEASON],
        min_cases=max(spec.min_cases or 0, _FEWEST_CASES * (spec.blended or not spec.min_cases)),
        everyday_amount=typical_amount(description.quantity, spec, unknown=0.0),
    )


def _waits(axes: Axes, spec: Specification) -> np.ndarray:
    """For each lead in rising order, the seconds from `run_times` until its outcome is known."""
    if not axes.timed:
        return np.zeros(axes.leads.size, np.int64)
    issued = axes.issue_time[0] - axes.issue_time[0].min()
    return seconds(issued + axes.end_leads + spec.obs_delay)[np.argsort(axes.leads)]


def _train(
    problem: Problem,
    waits: np.ndarray,
    seed: int,
    times: np.ndarray,
    date: int | None,
    count: str,
    blocks: list[np.ndarray],
) -> Trained:
    table = np.concatenate(blocks)
    known_at = times[:, None] + waits[lead_index(problem.lead_hours, table[..., LEAD])]
    known = known_at <= (math.inf if date is None else date)
    table = table[known]
    _log.info("Training network %s", count)
    random = np.random.default_rng([seed, abs(date or 0)])
    return train(problem, table, known_at[known] // _DAY_SECONDS, random)


def _site_numbers(description: Description, sample: Sample) -> np.ndarray:
    """The number of each site's embedding, or -1, on `site_dims`.

    A sampled grid has none, for its few points with an embedding would stand out in a map.
    """
    shape = [description.cases.sizes[dim] for dim in site_dims(description.axes)]
    numbers = np.full(shape, -1)
    if len(sample) < 2 or is_everywhere(sample, description):
        sampled = np.ix_(*sample)
        numbers[sampled] = np.arange(numbers[sampled].size).reshape(numbers[sampled].shape)
    return numbers


def _named(
    trained: Trained, rows: np.ndarray, sites: np.ndarray, targets: Statistics, spec: Specification
) -> dict[str, xr.Variable]:
    """Give each run the arrays of its network, which ``rows`` picks."""
    description, axes = targets.description, targets.description.axes
    names, chunks = Inputs.of(targets.labels, spec).names, description.chunks
    run = None if spec.static else axes.run
    run_chunks = (regular_chunks(rows.size, max(chunks.get(run or "", (rows.size,)))),)

    def by_run(data: Array) -> Array:
        return take_blocks(data, rows, run_chunks) if run else data[0]

    def variable(dims: Sequence[str], data: Array, meaning: str) -> xr.Variable:
        return xr.Variable((*filter(None, [run]), *dims), data, {"long_name": meaning})

    found = {INPUT: xr.Variable(INPUT, list(names), {"long_name": "input of the network"})}
    for name, data in layers.unpacked(by_run(trained.weights), len(names)).items():
        dims = [PREFIX + axis for axis in layers.STORED[name]]
        found[PREFIX + name] = variable(dims, data, _MEANINGS[name])

    space = site_dims(axes)
    embedding = trained.embedding
    if space:
        sizes = tuple(chunks.get(dim, (n,)) for dim, n in zip(space, sites.shape, strict=True))
        embedding = take_blocks(embedding, sites, sizes, axis=3)
    embedding = by_run(embedding if space else embedding[..., 0])
    found[EMBEDDING] = variable((*EMBEDDING_DIMS, *space), embedding, "embedding of the location")

    by_lead = by_run(trained.by_lead)[..., as_indexer(np.argsort(np.argsort(axes.leads)))]
    by_lead, lead = (by_lead, [axes.lead]) if axes.lead else (by_lead[..., 0], [])
    weight, cases = np.moveaxis(by_lead, int(bool(run)), 0)
    found[WEIGHT] = variable(lead, weight, "weight of the network, learned on held-out cases")
    found[PREFIX + "cases"] = variable(lead, cases.astype("i4"), "number of training cases")
    if not spec.blended:
        found[status_name(spec.families[0])] = status_of(found, description)
    return found


def status_of(networks: dict[str, xr.Variable], description: Description) -> xr.Variable:
    """The outcome of the fit for each case, where no linear model gives one."""
    unknown = networks[EMBEDDING].isel(dict.fromkeys(EMBEDDING_DIMS, 0)).isnull()
    untrained = networks[WEIGHT].isnull()
    status = xr.where(unknown, np.int8(Status.PRIOR_ONLY), np.int8(Status.FITTED))
    status = xr.where(untrained, np.int8(Status.TOO_FEW_CASES), status)
    status = status.transpose(*description.cases.dims, missing_dims="ignore").astype("i1")
    flags = flag_attrs({each.value: each.name.lower() for each in Status}, "outcome of the fit")
    return xr.Variable(status.dims, status.data, flags)
