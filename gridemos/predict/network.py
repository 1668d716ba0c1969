"""From statistics and a network's weights to parameters and a status, in NumPy alone."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gridemos.core.network import layers
from gridemos.core.network.score import parameters_of
from gridemos.cube.axes import STATISTIC, find_axes
from gridemos.cube.cf.bounds import fold_bounds
from gridemos.cube.description import Description
from gridemos.cube.indexing import take_blocks
from gridemos.cube.space.locations import match_locations
from gridemos.errors import GridemosWarning, InputError
from gridemos.fit.coefficients import status_name
from gridemos.fit.dask.block_sizes import in_same_chunks
from gridemos.fit.member_statistics import Statistics
from gridemos.fit.network.inputs import Inputs, Linear, by_time, variables
from gridemos.fit.network.training import EMBEDDING, EMBEDDING_DIMS, PREFIX, WEIGHT
from gridemos.model.options import verb
from gridemos.model.specification import Specification
from gridemos.predict import adaptive
from gridemos.predict.coefficient_lookup import runs_and_leads_for
from gridemos.predict.parameters import Outcome, in_cache_sized_parts
from gridemos.predict.unusual_fields import FAR, NOTABLE, UnusualFields

_ARRAYS = [PREFIX + name for name in layers.STORED]
_CONSTANTS = ("error_sd", "shape", "trust_elsewhere")
_PACKED = "_packed"


def linear_forecast(
    statistics: Statistics, coefficients: Mapping[Any, xr.Variable], spec: Specification
) -> Linear | None:
    if not spec.blended:
        return None
    *parameters, status, _ = adaptive.predict_adaptive(statistics, coefficients, spec.linear)
    return Linear(parameters, status)


def coefficients_of_cases(
    description: Description, coefficients: xr.Dataset, spec: Specification
) -> dict[str, xr.Variable]:
    """The newest network that each run may use, and the linear model that it corrects."""
    status, axes = status_name(spec.families[0]), description.axes
    if absent := [n for n in (*_ARRAYS, EMBEDDING, WEIGHT, status) if n not in coefficients]:
        raise InputError(f"The coefficients lack {absent}. Pass all that ", verb("fit"), " gave.")
    matched = {}
    if spec.blended:
        own = [name for name in coefficients.variables if str(name).startswith(PREFIX)]
        matched = adaptive.coefficients_of_cases(
            description, coefficients.drop_vars(own), spec.linear
        )
    coefficients = fold_bounds(coefficients)
    fitted = find_axes(coefficients[status])
    with warnings.catch_warnings():
        if spec.blended:  # the linear model has given the same warnings
            warnings.simplefilter("ignore", GridemosWarning)
        rows, columns = runs_and_leads_for(axes, coefficients, fitted, spec)
    rows = np.broadcast_to(rows, axes.issue_time.shape)
    # Where the leads of a row are of different runs, all take the network of the earliest.
    newness = np.argsort(np.argsort(fitted.issue_time[:, 0]))
    earliest = np.where(rows < 0, newness.size, newness[rows]).argmin(axis=1)
    row = rows[np.arange(len(rows)), earliest]

    def of_runs(variable: xr.Variable) -> xr.Variable:
        if fitted.run not in variable.dims:
            return variable
        variable = variable.transpose(fitted.run, ...)
        chunks = description.chunks.get(axes.run or "", (row.size,))
        data = take_blocks(variable.data, row, (chunks,))
        if axes.run is None:
            return xr.Variable(variable.dims[1:], data[0])
        return xr.Variable((axes.run, *variable.dims[1:]), data)

    matched |= {name: of_runs(coefficients[name].variable) for name in _ARRAYS}
    matched[EMBEDDING] = of_runs(_embedding_at(coefficients[[status, EMBEDDING]], description))
    weight = coefficients[WEIGHT].variable
    own_dims = fitted.run, fitted.lead
    data = weight.transpose(*filter(None, own_dims)).data
    data = data[tuple(slice(None) if dim else None for dim in own_dims)]
    index = np.where(rows < 0, -1, row[:, None]), np.broadcast_to(columns, rows.shape)
    matched[WEIGHT] = by_time(take_blocks(data, index), axes)
    return matched


def _embedding_at(fitted: xr.Dataset, description: Description) -> xr.Variable:
    """NaN at the locations that were not trained on. The status tells of those, not a warning."""
    embedding = fitted[EMBEDDING]
    parts = {
        f"part_{i}": embedding.isel(dict(zip(EMBEDDING_DIMS, index, strict=True)))
        for i, index in enumerate(np.ndindex(*(embedding.sizes[dim] for dim in EMBEDDING_DIMS)))
    }
    try:
        with warnings.catch_warnings(action="ignore", category=GridemosWarning):
            found = match_locations(xr.Dataset(parts), description, what="coefficients")
    except InputError:
        shape = [embedding.sizes[dim] for dim in EMBEDDING_DIMS]
        return xr.Variable(EMBEDDING_DIMS, np.full(shape, np.nan, "f4"))
    joined = xr.Variable.concat([found[name].variable for name in parts], _PACKED)
    joined = joined.unstack({_PACKED: {dim: embedding.sizes[dim] for dim in EMBEDDING_DIMS}})
    axes = description.axes
    lone = [dim for dim in (*axes.extra, *axes.location) if joined.sizes.get(dim) == 1]
    return joined.squeeze(lone)


def predict_network(
    statistics: Statistics, coefficients: Mapping[Any, xr.Variable], spec: Specification
) -> Sequence[xr.Variable]:
    """The family's parameters, the status, and the one regime."""
    linear = linear_forecast(statistics, coefficients, spec)
    status = linear.status if linear else xr.Variable((), np.int8(Outcome.PREDICTED))
    arrays = [_flat(coefficients[PREFIX + name], axes) for name, axes in layers.STORED.items()]
    vectors = xr.Variable.concat(arrays, _PACKED)
    embedding = coefficients[EMBEDDING]
    given = [coefficients[WEIGHT], *variables(statistics, spec, linear), status]
    table, *given = in_same_chunks(statistics.table, given)
    if table.chunks:
        vectors, embedding = (_cut_like(each, table) for each in (vectors, embedding))
    inputs = Inputs.of(statistics.labels, spec)
    count = len(spec.families[0].parameters)
    results = xr.apply_ufunc(
        partial(_predict_block, spec.without_fields(), inputs, statistics.labels),
        table,
        vectors,
        embedding,
        *given,
        input_core_dims=[[STATISTIC], [_PACKED], EMBEDDING_DIMS] + [[]] * len(given),
        output_core_dims=[[]] * (count + 1),
        dask="parallelized",
        output_dtypes=["f8"] * count + ["i1"],
    )
    return *results, xr.Variable((), 0)


def _flat(variable: xr.Variable, axes: tuple[str, ...]) -> xr.Variable:
    variable = variable.transpose(..., *(PREFIX + axis for axis in axes))
    kept = variable.ndim - len(axes)
    data = variable.data
    if variable.chunks:
        data = data.rechunk(dict.fromkeys(range(kept, variable.ndim), -1), method="tasks")
    return xr.Variable((*variable.dims[:kept], _PACKED), data.reshape(*data.shape[:kept], -1))


def _cut_like(variable: xr.Variable, table: xr.Variable) -> xr.Variable:
    sizes = {dim: table.chunksizes.get(dim, -1) for dim in variable.dims}
    if variable.chunks is None:
        return variable.chunk(sizes)
    return variable.copy(data=variable.data.rechunk(tuple(sizes.values()), method="tasks"))


def _predict_block(
    spec: Specification,
    inputs: Inputs,
    labels: tuple[str, ...],
    table: np.ndarray,
    vectors: np.ndarray,
    embedding: np.ndarray,
    *arrays: np.ndarray,
) -> tuple[np.ndarray, ...]:
    shape = table.shape[:-1]
    weight, *given, first_status = (np.broadcast_to(array, shape) for array in arrays)
    embedding = np.broadcast_to(embedding, (*shape, *embedding.shape[-2:]))
    # The runs between two refits have the same network, and are evaluated together.
    flat = np.ascontiguousarray(vectors.reshape(-1, vectors.shape[-1]), np.float32)
    changed = np.append(True, (flat[1:].view("i4") != flat[:-1].view("i4")).any(axis=1))
    networks = [layers.unpacked(vector, len(inputs.names)) for vector in flat[changed]]
    which = np.broadcast_to((np.cumsum(changed) - 1).reshape(vectors.shape[:-1]), shape)

    results = [np.empty(shape) for _ in spec.families[0].parameters]
    status, unusual = np.array(first_status), UnusualFields()
    borrowed = status == Outcome.FROM_OTHER_STATIONS
    fields = [inputs.names.index(name) for name in spec.centre_terms]
    for part in in_cache_sized_parts(shape):
        here = np.shape(which[part])
        if spec.blended and not (weight[part] * ~borrowed[part] > 0).any():
            for result, parameter in zip(results, given[-3:], strict=False):
                result[part] = np.where(np.isnan(given[-3][part]), np.nan, parameter[part])
            continue
        with np.errstate(all="ignore"):
            rows = inputs(table[part], *(array[part] for array in given))
            located = embedding[part].reshape(-1, *embedding.shape[-2:]).transpose(1, 2, 0)
            cases = which[part].ravel(), rows.reshape(len(rows), -1), located
            found = _evaluate(networks, *cases)
            far, change = _far_fields(networks, *cases, fields, found)
            shift, log_factor, error_sd, learned_shape, elsewhere = found.reshape(-1, *here)
            unknown = np.isnan(located[0, 0]).reshape(here)
            if spec.blended:  # where there is no network, the linear forecast stands
                location, scale, freedom = (array[part] for array in given[-3:])
                share = weight[part] * np.where(unknown, elsewhere, 1.0)
                share *= ~borrowed[part]
                outputs = (np.nan_to_num(share * each) for each in (shift, log_factor))
                parameters = (*layers.corrected(np, location, scale, *outputs), freedom)
            else:
                share = weight[part]
                outputs = (share * each for each in (shift, log_factor))
                guess = layers.corrected(np, table[part][..., 0].astype("f8"), error_sd, *outputs)
                parameters = parameters_of(spec.model, *guess, learned_shape)
                status[part] = _status(table[part], labels, unknown, error_sd, weight[part])
            gap = np.isnan(parameters[0])
            doubtful = (share * change.reshape(here) > NOTABLE) & ~gap
        if doubtful.any():
            # The linear model has counted those that it found.
            new = doubtful & (status[part] != Outcome.EXTRAPOLATED)
            unusual.add(spec.centre_terms, list(far & new.ravel()))
            status[part] = np.where(doubtful, np.int8(Outcome.EXTRAPOLATED), status[part])
        for result, parameter in zip(results, parameters, strict=False):
            result[part] = np.where(gap, np.nan, parameter)
    unusual.warn_if_common(results[0])
    return *results, status


def _evaluate(
    networks: list[dict], which: np.ndarray, rows: np.ndarray, embedding: np.ndarray
) -> np.ndarray:
    """The ensemble's two outputs and its constants, for each case."""
    found = np.full((2 + len(_CONSTANTS), which.size), np.nan)
    numbers = range(which.min(), which.max() + 1) if which.size else ()
    for number in numbers:
        weights, own = networks[number], slice(None) if len(numbers) == 1 else which == number
        if np.isfinite(weights["error_sd"]):
            outputs = layers.outputs_of_many(weights, rows[3:, own], embedding[..., own])
            found[:2, own] = outputs.mean(axis=0)
            found[2:, own] = [[weights[name]] for name in _CONSTANTS]
    return found


def _far_fields(
    networks: list[dict],
    which: np.ndarray,
    rows: np.ndarray,
    embedding: np.ndarray,
    fields: list[int],
    found: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Where each of ``fields`` is far from its mean, and how much the far ones move the outputs."""
    at = 3 + np.array(fields, int)
    far, change = np.zeros((at.size, which.size), bool), np.zeros(which.size)
    numbers = range(which.min(), which.max() + 1) if which.size and fields else ()
    for number in numbers:
        own = slice(None) if len(numbers) == 1 else which == number
        mean, sd = (networks[number][name][fields, None] for name in ("input_mean", "input_sd"))
        far[:, own] = (abs(rows[at][:, own] - mean) > FAR * sd) & (sd > 0)
    if (some := far.any(axis=0)).any():
        without = rows[:, some]
        without[at] = np.where(far[:, some], np.nan, without[at])
        usual = _evaluate(networks, which[some], without, embedding[..., some])
        change[some] = abs(usual[:2] - found[:2, some]).sum(axis=0)
    return far, change


def _status(
    table: np.ndarray,
    labels: tuple[str, ...],
    unknown_site: np.ndarray,
    error_sd: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    """For a network that is not blended. A later reason replaces an earlier one."""
    missing = np.isnan(table)
    groups, fields = ([label.startswith(kind) for label in labels] for kind in ("group", "centre"))
    status = np.zeros(weight.shape, "i1")
    for reason, where in (
        (Outcome.SITE_BIAS_UNKNOWN, unknown_site),
        (Outcome.PREDICTOR_REPLACED, missing[..., fields].any(axis=-1)),
        (Outcome.GROUP_REPLACED_BY_ENSEMBLE_MEAN, missing[..., groups].any(axis=-1)),
        (Outcome.TOO_FEW_CASES, np.isnan(weight + error_sd)),
        (Outcome.FORECAST_MISSING, missing[..., 0]),
    ):
        np.copyto(status, np.int8(reason), where=where)
    return status
