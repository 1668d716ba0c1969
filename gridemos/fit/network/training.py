"""Train a network for each refit date, in memory or as Dask tasks, and name its arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from gridemos.core.fitting import Status
from gridemos.core.network import layers
from gridemos.core.network.training import (
    FIRST_INPUT,
    MOST_SCORED_CASES,
    Problem,
    Trained,
    untrained,
)
from gridemos.cube.axes import Axes
from gridemos.cube.cf.metadata import flag_attrs
from gridemos.cube.description import Description
from gridemos.cube.indexing import as_indexer, regular_chunks, take_blocks
from gridemos.cube.layout import Array
from gridemos.fit.adaptive.model import seconds
from gridemos.fit.coefficients import status_name
from gridemos.fit.member_statistics import Statistics, typical_amount
from gridemos.fit.network.cases import Sample, is_everywhere, lead_hours, run_times, site_dims
from gridemos.fit.network.inputs import SEASON, Inputs
from gridemos.fit.network.schedule import (
    END,
    cases_a_run,
    dates_trained,
    refit_dates,
    runs_judged_on,
    runs_trained_on,
)
from gridemos.fit.network.trainer import Runs, Trainer
from gridemos.model.specification import Specification

PREFIX, EMBEDDING, WEIGHT = "network_", "network_location", "weight_network"
INPUT, EMBEDDING_DIMS = "network_input", ("network_number", "network_embedding")
_FEWEST_CASES = 60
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


class History(NamedTuple):
    """A table of cases, with the `run_times` of its rows and the locations that it is from."""

    table: Array
    times: np.ndarray
    sample: Sample


def fit_networks(
    history: History, targets: Statistics, spec: Specification
) -> dict[str, xr.Variable]:
    """The networks that serve the runs of ``targets``."""
    description, axes = targets.description, targets.description.axes
    sites = _site_numbers(description, history.sample)
    problem, times = _problem(targets, spec, int(sites.max()) + 1), history.times
    if spec.static:
        dates, rows = [END], np.zeros(1, np.intp)
    else:
        unique, rows = np.unique(refit_dates(run_times(axes), spec), return_inverse=True)
        dates = unique.tolist()
    fields = {name: Inputs.of(targets.labels, spec).names.index(name) for name in spec.centre_terms}
    trainer = Trainer(problem, _waits(axes, spec), spec.seed or 0, fields, dates[-1])
    lazy = isinstance(history.table, da.Array)

    def taken(runs: np.ndarray, width: int) -> Runs:
        table = history.table[:, :width][as_indexer(runs)]
        # Unoptimised, so that the trainings share the tasks that make the table.
        blocks = table.to_delayed(optimize_graph=False).ravel().tolist() if lazy else [table]
        return Runs(times[runs], blocks)

    def done(name: str, work: Callable, *arguments: Any) -> Any:
        if not lazy:
            return work(*arguments)
        key = f"{name}-network-{tokenize(trainer, arguments)}"
        return dask.delayed(work)(*arguments, dask_key_name=key)

    networks, trained = {}, dates_trained(times, dates, spec)
    for number, date in enumerate(trained, 1):
        runs = runs_trained_on(times, date, spec)
        cases, count = taken(runs, cases_a_run(runs.size)), f"{number} of {len(trained)}"
        networks[date] = done("train", trainer.train, date, cases, count)

    if dates[-1] not in networks and not spec.blended:
        trainer.warn_of_no_network()

    results = [blank := untrained(problem, history.table.shape[2] - FIRST_INPUT)] * len(dates)
    for i, date in enumerate(dates):
        if date not in networks:
            continue
        judged = runs_judged_on(times, date, spec)
        width = cases_a_run(runs_trained_on(times, date, spec).size)
        width = min(width, MOST_SCORED_CASES // max(sum(map(len, judged.values())), 1) + 1)
        earlier = [(networks[each], taken(runs, width)) for each, runs in judged.items()]
        results[i] = result = done("weigh", trainer.weigh, date, networks[date], earlier)
        if lazy:
            parts = (da.from_delayed(result[k], x.shape, x.dtype) for k, x in enumerate(blank))
            results[i] = Trained(*parts)
    stacked = Trained(*((da if lazy else np).stack(part) for part in zip(*results, strict=True)))
    return _named(stacked, rows, sites, targets, spec)


def _problem(statistics: Statistics, spec: Specification, sites: int) -> Problem:
    description, names = statistics.description, Inputs.of(statistics.labels, spec).names
    bounds = spec.shape_bounds if "gev" in spec.model else _SHAPE_BOUNDS.get(spec.model, (0.0, 0.0))
    return Problem(
        model=spec.model,
        limits=spec.families[0].training_distribution.limits,
        power=spec.power,
        shape_bounds=(1 / spec.df,) * 2 if spec.df else bounds,
        blended=spec.blended,
        lead_hours=lead_hours(description.axes),
        sites=sites,
        season=[names.index(name) for name in SEASON],
        min_cases=max(spec.min_cases or 0, _FEWEST_CASES * (spec.blended or not spec.min_cases)),
        everyday_amount=typical_amount(description.quantity, spec, unknown=0.0),
    )


def _waits(axes: Axes, spec: Specification) -> np.ndarray:
    if not axes.timed:
        return np.zeros(axes.leads.size, np.int64)
    issued = axes.issue_time[0] - axes.issue_time[0].min()
    return seconds(issued + axes.end_leads + spec.obs_delay)[np.argsort(axes.leads)]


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
    found[WEIGHT] = variable(lead, weight, "weight of the network, learned out of sample")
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
