"""Scores of an ensemble's members as whole paths or fields, over several leads or locations."""

import math
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import xarray as xr

from gridemos.cube.axes import member_dim
from gridemos.cube.cf.units import power
from gridemos.cube.cf.valid_range import masking_for, warn_of_implausible
from gridemos.cube.description import description_of
from gridemos.cube.time.running_totals import checked_for_running_totals
from gridemos.errors import InputError, Option
from gridemos.forecast.evaluation import check_forecast, labelled, require_ensemble
from gridemos.verification.cases import Dimensions, dimensions_named
from gridemos.verification.scores import Observations, observed_for

#: The variogram score visits every pair of values, which beyond this many would take hours.
MOST_VARIOGRAM_VALUES = 10_000
_BATCH_VALUES = 2**17
_BLOCK_VALUES = 2**23

#: Takes members (vector, member, value), 0 where missing, the weight of each member as
#: (vector, member), the observations (vector, value), 0 where missing, and where they are present.
_Score = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def energy_score(
    ensemble: xr.DataArray, observations: Observations, dims: Dimensions
) -> xr.DataArray:
    """The energy score of each path or field along ``dims``."""
    return _labelled(energy, "energy", ensemble, observations, dims, 1.0)


def variogram_score(
    ensemble: xr.DataArray, observations: Observations, dims: Dimensions, order: float = 0.5
) -> xr.DataArray:
    """The variogram score of each path or field along ``dims``."""
    if isinstance(order, bool) or not isinstance(order, int | float) or not 0 < order < np.inf:
        raise InputError(Option("order"), f" must be a number above zero, not {order!r}.")
    score = partial(variogram, order=order)
    return _labelled(score, "variogram", ensemble, observations, dims, 2 * order)


def _labelled(
    score: _Score,
    name: str,
    ensemble: xr.DataArray,
    observations: Observations,
    dims: Dimensions,
    exponent: float,
) -> xr.DataArray:
    require_ensemble(ensemble, f"The {name} score")
    check_forecast(ensemble)
    ensemble = checked_for_running_totals(ensemble, observations)
    description = description_of(ensemble)
    cases, units = description.cases, description.quantity.units
    joint = dimensions_named(dims, cases.dims, description.axes, "dims")
    size = math.prod(cases.sizes[dim] for dim in joint)
    if not joint:
        raise InputError(Option("dims"), " is empty. Give 'lead', 'location' or both.")
    if name == "variogram" and size > MOST_VARIOGRAM_VALUES:
        raise InputError(
            f"The variogram score of {size:,} values has too many pairs to visit. Select or thin "
            f"them to at most {MOST_VARIOGRAM_VALUES:,}, or take the energy score."
        )
    observed = observed_for(description, observations)
    warn_of_implausible(ensemble, "members")
    return labelled(
        joint_score(score, ensemble, observed.variable, joint),
        cases.drop_vars([key for key in cases.coords if set(cases[key].dims) & set(joint)]).isel(
            dict.fromkeys(joint, 0)
        ),
        name=f"{name}_score",
        long_name=f"{name} score of {{}} over {' and '.join(map(str, joint))}",
        units=power(units, int(exponent)) if units and exponent % 1 == 0 else None,
    )


def joint_score(
    score: _Score, ensemble: xr.DataArray, observed: xr.Variable, joint: tuple[Hashable, ...]
) -> xr.Variable:
    """``score`` over the dimensions ``joint``, which each block must hold whole."""
    member, members = member_dim(ensemble), ensemble.variable
    observed = observed.set_dims({**observed.sizes, **{d: members.sizes[d] for d in joint}})
    if members.chunks or observed.chunks:
        chunks: dict[Hashable, int] = dict.fromkeys((member, *joint), -1)
        room = _BLOCK_VALUES // math.prod(members.sizes[dim] for dim in chunks)
        sizes = {**observed.chunksizes, **members.chunksizes}
        for dim in reversed([dim for dim in members.dims if dim not in chunks]):
            chunks[dim] = max(1, min(room, max(sizes.get(dim, [members.sizes[dim]]))))
            room //= chunks[dim]
        members = members.chunk(chunks)
        observed = observed.chunk({dim: chunks[dim] for dim in observed.dims if dim in chunks})
    return xr.apply_ufunc(
        partial(_in_batches, score, masking_for(ensemble), len(joint)),
        members,
        observed,
        input_core_dims=[[member, *joint], list(joint)],
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs=False,
    )


def _in_batches(
    score: _Score, mask: Callable, n_joint: int, members: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """A value counts if it is observed and forecast, and a member if it has all that count."""
    own = members.shape[-n_joint - 1 :]
    shape = np.broadcast_shapes(members.shape[: -n_joint - 1], observed.shape[:-n_joint])
    members = np.broadcast_to(members, shape + own).reshape(-1, own[0], math.prod(own[1:]))
    observed = np.broadcast_to(observed, shape + own[1:]).reshape(len(members), -1)
    scores, step = np.empty(len(members)), max(1, _BATCH_VALUES // math.prod(own))
    for start in range(0, len(members), step):
        batch = slice(start, start + step)
        x, y = mask(members[batch]).astype(float), observed[batch].astype(float)
        present = ~np.isnan(x)
        counts = ~np.isnan(y) & present.any(axis=1)
        whole = (present | ~counts[:, None]).all(axis=-1)
        shares = whole / np.maximum(whole.sum(axis=-1, keepdims=True), 1)
        x = np.where(present & counts[:, None], x, 0.0)
        found = score(x, shares, np.where(counts, y, 0.0), counts)
        scores[batch] = np.where(counts.any(axis=-1) & whole.any(axis=-1), found, np.nan)
    return scores.reshape(shape)


def energy(x: np.ndarray, shares: np.ndarray, y: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """ES = E‖X − y‖ − E‖X − X′‖ / 2 for members X and X′. Of one value, it is the CRPS."""
    score = np.zeros(len(x))
    for m in range(x.shape[1]):
        apart = x[:, :m] - x[:, m, None]
        spread = (np.sqrt(np.einsum("vmd,vmd->vm", apart, apart)) * shares[:, :m]).sum(axis=-1)
        score += shares[:, m] * (np.linalg.norm(x[:, m] - y, axis=-1) - spread)
    return score


def variogram(
    x: np.ndarray, shares: np.ndarray, y: np.ndarray, counts: np.ndarray, order: float = 0.5
) -> np.ndarray:
    """VS = Σᵢ Σⱼ (|yᵢ − yⱼ|ᵖ − E|Xᵢ − Xⱼ|ᵖ)² for the order p."""
    score = np.zeros(len(x))
    for i in range(1, x.shape[-1]):
        expected = np.einsum("vmd,vm->vd", np.abs(x[..., :i] - x[..., i, None]) ** order, shares)
        errors = np.abs(y[:, :i] - y[:, i, None]) ** order - expected
        score += 2 * counts[:, i] * (counts[:, :i] * errors**2).sum(axis=-1)
    return score
