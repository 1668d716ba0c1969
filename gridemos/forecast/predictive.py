"""Build and recognise a Dataset of predictive parameters."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridemos.core.distributions.distribution import Parameter
from gridemos.core.distributions.elementwise import Floats
from gridemos.core.family import Family
from gridemos.core.registry import FAMILIES
from gridemos.cube.cf.metadata import Quantity, check_format, finish, format_number
from gridemos.cube.cf.units import convert, stated
from gridemos.errors import Either, InputError, warn
from gridemos.forecast.arguments import as_numbers, factor_and_offset, require_aligned
from gridemos.forecast.broadcasting import over_cases
from gridemos.model.limits_and_power import (
    Limits,
    checked_limits,
    checked_power,
    families_in,
    limits_attr,
    require_room,
)
from gridemos.predict.parameters import Outcome, parameter_attrs, variable_name, variables_of


def distribution(
    family: str,
    *,
    units: str | None = None,
    limits: Limits | None = None,
    power: float | None = None,
    **parameters: ArrayLike | xr.DataArray,
) -> xr.Dataset:
    """Make a predictive distribution from your own parameters.

    Parameters
    ----------
    family
        ``"tn"``, ``"normal"`` or ``"logistic"``, which take ``location`` and ``scale``; ``"t"``,
        which also takes ``df``; ``"ln"``, which takes ``meanlog`` and ``sdlog``; ``"gev"``,
        ``"tgev"`` or ``"gev0"``, which take ``location``, ``scale`` and ``shape``; ``"csg0"``,
        which takes ``shape``, ``scale`` and ``shift``; ``"tn+ln"``, which takes those of both and
        the ``weight`` of the first. A positive GEV shape is a heavy upper tail, the opposite of
        SciPy's sign.
    units
        The units of the quantity. By default those of the location or scale, if they state any.
        Parameters that state other units are converted.
    limits
        ``(lower, upper)``, either of which may be None. The probability beyond a limit sits on it.
    power
        The parameters are those of the quantity raised to this power, and are not converted.
        Products and scores are of the quantity itself.
    **parameters
        Numbers, lists, arrays or DataArrays. DataArrays broadcast by dimension name and must have
        the same labels; plain arrays broadcast as in NumPy. NaN marks a missing case. Dask arrays
        stay lazy, and their values are checked when they are computed.

    Returns
    -------
    xarray.Dataset
        One variable ``<family>_<parameter>`` a parameter, ready for the ``.emos`` verbs.

    Examples
    --------
    >>> import gridemos
    >>> gusts = gridemos.distribution("gev", location=5.0, scale=1.5, shape=0.1, units="m s-1")
    >>> round(float(gusts.emos.exceedance(10.0)), 4)
    0.0548
    >>> rain = gridemos.distribution("logistic", location=0.0, scale=1.0, power=0.5, units="mm")
    >>> float(rain.emos.exceedance(0)), round(float(rain.emos.quantile(0.9)), 2)
    (0.5, 4.83)
    """
    if not isinstance(family, str) or family not in FAMILIES:
        raise InputError(f"Unknown family {family!r}. Choose one of {', '.join(FAMILIES)}.")
    limits = checked_limits(limits)
    power = checked_power(power, limits)
    require_room(family, limits)
    attrs: dict[str, Any] = {
        "model": family,
        "limits": limits and limits_attr(limits),
        "power": power,
    }
    attrs = {name: value for name, value in attrs.items() if value is not None}
    (chosen,) = families_in(attrs)
    names = [parameter.name for parameter in chosen.parameters]
    if set(parameters) != set(names):
        raise InputError(
            f"The family {family!r} takes {', '.join(names)}, but was given "
            f"{', '.join(parameters) or 'no parameters'}."
        )
    arrays = _labelled({name: parameters[name] for name in names})
    with_units = [arrays[p.name] for p in chosen.parameters if p.has_units and not power]
    units = next(
        filter(None, map(stated, [units, *(a.attrs.get("units") for a in with_units)])), None
    )
    converted = [
        arrays[p.name] if power else _in_units(arrays[p.name], p, units) for p in chosen.parameters
    ]
    broadcast = xr.broadcast(*converted)
    variables = [array.variable.astype(float) for array in broadcast]

    dataset = xr.Dataset(
        attrs=attrs | {"gridemos_kind": "prediction"} | Quantity(units=units).to_attrs()
    )
    dataset.attrs["gridemos_format"] = format_number(dataset.attrs)
    for array in reversed(converted):
        dataset = dataset.assign_coords(array.coords)
    for index, parameter in enumerate(chosen.parameters):
        checked = over_cases(partial(_checked, family, index), *variables)
        checked.attrs = parameter_attrs(chosen, parameter, units)
        dataset[variable_name(chosen, parameter)] = checked
    return finish(dataset, dataset)


def families_of(prediction: xr.Dataset) -> tuple[Family, ...]:
    """The family of a predictive Dataset, or both of a switching model in the order of `regime`."""
    if not isinstance(prediction, xr.Dataset):
        raise InputError(
            f"This needs a predictive distribution, but was given a {type(prediction).__name__}. "
            "Make one with ",
            Either(
                ".emos.calibrate(observations) or gridemos.distribution(...).",
                "gridemos calibrate.",
            ),
        )
    check_format(prediction.attrs)
    kind = prediction.attrs.get("gridemos_kind", "prediction")
    if kind != "prediction":
        raise InputError(
            f"This Dataset holds {kind}, not a predictive distribution. ",
            Either(
                "forecast.emos.predict(coefficients) or .emos.calibrate(observations)",
                "gridemos predict or gridemos calibrate",
            ),
            " gives one.",
        )
    names = str(prediction.attrs.get("model")).split("-")
    if not set(names) <= set(FAMILIES):
        raise InputError(
            f"This Dataset of {list(prediction.data_vars)} is not a predictive distribution: its "
            f"attribute 'model' is {prediction.attrs.get('model')!r}. For a raw ensemble, select "
            f"the variable, as dataset[name].emos. If an operation dropped the attributes, repeat "
            f"it with keep_attrs=True."
        )
    families = families_in(prediction.attrs)
    if missing := [name for name in variables_of(families) if name not in prediction.variables]:
        raise InputError(
            f"The prediction of model {'-'.join(names)!r} lacks {', '.join(missing)}. "
            f"Keep all of its variables."
        )
    return families


def check_unaltered(prediction: xr.Dataset, families: tuple[Family, ...]) -> None:
    """Warn of what xarray's arithmetic, means and ``concat`` leave of a prediction, where it shows.

    Arithmetic and means turn the int8 ``status`` into float64, and masking only into float32.
    """
    status = prediction.variables.get("status")
    if status is not None and status.dtype.kind in "if":
        altered = status.dtype == np.float64
        if not altered and status.chunks is None:
            flags = status.values
            fractional = flags.dtype.kind == "f" and (flags % 1 > 0).any()
            altered = bool(fractional or (flags > max(Outcome)).any())
        if altered:
            warn(
                "The status of this prediction has been through arithmetic, a mean or an "
                "interpolation. Done to parameters, those do not give the distribution of the "
                "result. Make the products first and apply the operation to them, or convert the "
                "ensemble's units before calibrating."
            )

    used = [name for name in variables_of(families) if name != "regime"]
    unused = [
        name
        for family in FAMILIES.values()
        if (name := variables_of((family,))[0]) in prediction.data_vars and name not in used
    ]
    if unused and prediction[unused[0]].chunks is None:
        absent = prediction[used].to_dataarray().isnull().all("variable")
        if not (absent & prediction[unused[0]].notnull()).any():
            return
    if unused:
        warn(
            f"This prediction of model {prediction.attrs['model']!r} also holds {unused[0]}, as if "
            "predictions of different models had been joined. The cases of the other model count "
            "as missing. Make the products of each, and join those."
        )


def check_parameters(family: Family, *values: Floats) -> None:
    """Refuse parameters outside their range. NaN is a missing case."""
    for parameter, array in zip(family.parameters, values, strict=True):
        wrong, wanted = np.isinf(array), "finite"
        if parameter.positive:
            wrong, wanted = wrong | (array <= 0), "finite and above zero"
        if parameter.share:
            wrong, wanted = (array < 0) | (array > 1), "from 0 to 1"
        if wrong.any():
            raise InputError(
                f"The {parameter.name} of a {family.long_name} distribution must be {wanted}, "
                f"but is {array[wrong].flat[0]:g}. Use NaN for a missing case."
            )


def _checked(name: str, index: int, *values: Floats) -> Floats:
    """The parameter at ``index``, once all of them are known to make a distribution."""
    family = FAMILIES[name]
    check_parameters(family, *values)
    if index == 0:
        undefined = np.isnan(family.distribution.exceedance(0.0, *values)) & ~np.isnan(values).any(
            axis=0
        )
        if undefined.any():
            found = {
                parameter.name: float(array[undefined].flat[0])
                for parameter, array in zip(family.parameters, values, strict=True)
            }
            raise InputError(
                f"There is no {family.long_name} distribution with {found}: these leave no "
                f"probability in its range. Use NaN for a missing case."
            )
    return np.array(values[index])


def _in_units(array: xr.DataArray, parameter: Parameter, units: str | None) -> xr.DataArray:
    if not parameter.has_units or not stated(array.attrs.get("units")):
        return array
    if not parameter.positive:
        return convert(array, units)
    # A scale is a difference, so it takes the factor between two units without their offset.
    return array * factor_and_offset(array.attrs["units"], units)[0]


def _labelled(parameters: dict[str, Any]) -> dict[str, xr.DataArray]:
    """All as DataArrays. Plain arrays take the dimensions of the others, or dim_0, dim_1, ..."""
    given = {name: as_numbers(value, name) for name, value in parameters.items()}
    labelled = {name: value for name, value in given.items() if isinstance(value, xr.DataArray)}
    plain = {name: value for name, value in given.items() if name not in labelled}
    require_aligned(labelled)
    sizes = {dim: size for array in labelled.values() for dim, size in array.sizes.items()}
    shapes = [value.shape for value in plain.values() if value.ndim]
    try:
        shape = tuple(sizes.values()) or np.broadcast_shapes(*shapes)
    except ValueError:
        shape = None
    if shape is None or (sizes and set(shapes) - {shape}):
        found = ", ".join(f"{name} {value.shape}" for name, value in given.items())
        raise InputError(
            f"The parameters' shapes do not go together: {found}. Give them one shape, or pass "
            f"DataArrays, which broadcast by name."
        )
    for name, value in plain.items():
        data = np.broadcast_to(value, shape)
        labelled[name] = xr.DataArray(data, dims=tuple(sizes) or None)
    return labelled
