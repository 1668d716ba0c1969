"""A cube from NetCDF, Zarr or GRIB files, or from an xarray object."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import xarray as xr

from gridemos.cube.axes import find_axes
from gridemos.cube.cf.names import find_time_names
from gridemos.cube.set_axes import with_time_standard_names
from gridemos.errors import Either, InputError, warn
from gridemos.io.reading.formats.grib import named_as_in_files, open_grib
from gridemos.io.reading.formats.netcdf_zarr import open_netcdf, open_zarr
from gridemos.io.reading.formats.stored import Contents, unpacked
from gridemos.io.reading.joining.fragments import Fragment, fragments_of
from gridemos.io.reading.joining.join import join
from gridemos.io.reading.labelling.checks import as_requested, warn_if_guessed
from gridemos.io.reading.labelling.conventions import reforecast_years, with_global_attributes
from gridemos.io.reading.labelling.coordinates import extract, label
from gridemos.io.reading.request import Request, listing, remedy
from gridemos.io.reading.sources import Source, naming
from gridemos.io.reading.tables import ragged
from gridemos.io.reading.variables import (
    OWN_NAMES,
    candidates_in,
    check_moment,
    choose,
    speed_from,
    speed_on_one_grid,
    with_coordinates,
)

_OPENERS: dict[str, Callable] = {"netcdf": open_netcdf, "zarr": open_zarr, "grib": open_grib}
_UNNAMED = "__xarray_dataarray_variable__"  # what xarray stores an array with no name as


def read_files(sources: Sequence[Source], request: Request) -> xr.DataArray:
    """The lazy cube in some files. Each is opened once, unless the first ones lack the variable."""
    _refuse_table_options(request)
    found: dict[str, dict] = {}
    held: dict[Source, dict[str, list[Fragment] | None]] = {source: {} for source in sources}
    likely: tuple[str, ...] = ()
    is_ragged = False

    def scan(source: Source, names: tuple[str, ...] | None = None) -> None:
        """Note the variables of a file, with the fragments of those that are likely wanted."""
        nonlocal found, likely, is_ragged
        with naming(source.path):
            for contents in _open(source, request):
                own = candidates_in(contents.dataset)
                if own.keys() - found.keys():
                    found, likely = own | found, ()
                    with contextlib.suppress(InputError):  # a later file may settle the choice
                        likely = choose(found, request.variable)
                is_ragged = is_ragged or ragged.is_ragged(contents.dataset)
                for name in own:
                    wanted = name in (names or likely) and not is_ragged
                    held[source][name] = fragments_of(contents, name, request) if wanted else None

    for source in sources:
        scan(source)
    with naming(sources[0].path + (f" and {len(sources) - 1} more" if sources[1:] else "")):
        names = choose(found, request.variable)
    check_moment(request.moment, request.variable, names)
    unused = [source.path for source in sources if not held[source].keys() & names]
    if unused and not request.moment:  # the other moment may have files of its own
        warn(
            f"{len(unused)} of {len(sources)} files lack {listing(names)} and were left out: "
            f"{listing(unused, 3)}."
        )
    if is_ragged:
        datasets = (c.dataset for s in sources if s.path not in unused for c in _open(s, request))
        return ragged.read_ragged(datasets, names, request)
    for source in sources:
        if any(held[source].get(name, []) is None for name in names):
            scan(source, names)
    variables = [[f for own in held.values() for f in own.get(name) or []] for name in names]
    warn_if_guessed(variables[0][0].array)
    ranged = (own for own in reversed(variables[0]) if own.stored.packing.limits is not None)
    # One file is sampled for each way in which the archive is packed.
    for own in {(f.stored.packing, str(f.array.attrs.get("units"))): f for f in ranged}.values():
        own.stored.warn_if_range_is_stale()
    array, *others = join(variables, ensemble=request.ensemble)
    if others:
        return speed_from(array, others[0], observed=not request.ensemble)
    if own_names := {name for own in variables[0] for name in own.array.attrs.get(OWN_NAMES, ())}:
        return named_as_in_files(array, own_names)
    return array.rename(None) if array.name == _UNNAMED else array


def _refuse_table_options(request: Request) -> None:
    if request.timezone is not None or request.date_format is not None:
        raise InputError(
            remedy("{timezone} and {date_format} are for tables. "),
            "Other data state their zone in the units of time, and are in UTC if they do not.",
        )


def _open(source: Source, request: Request) -> Iterator[Contents]:
    with naming(source.path), _OPENERS[source.format](source) as opened:
        for contents in opened:
            if "gridemos_kind" in contents.dataset.attrs and request.variable is None:
                raise InputError(
                    "This is a result of gridemos, not input. ",
                    Either("Read it with open_result.", "gridemos inspect says what it holds."),
                )
            dataset = with_coordinates(contents.dataset, request.names)
            yield dataclasses.replace(contents, dataset=with_global_attributes(dataset, request))


def _years_as_runs(array: xr.DataArray) -> xr.DataArray:
    years = [one for one, index in reforecast_years(array) if index]
    if not years:
        return array
    issue = years[0][str(find_time_names(years[0]).issue)]
    return xr.concat(years, (*issue.dims, issue.name)[0], coords="minimal", compat="override")


def read_object(obj: xr.DataArray | xr.Dataset, request: Request) -> xr.DataArray:
    """The cube in an xarray object. Its data stay as they are held, in NumPy or in Dask."""
    _refuse_table_options(request)
    names: tuple[str, ...]
    if isinstance(obj, xr.DataArray):
        name = "values" if obj.name is None else str(obj.name)
        dataset, names = obj.to_dataset(name=name), (name,)
        if obj.dtype.kind not in "fiu":
            raise InputError(f"The array holds {obj.dtype} values, not numbers.")
    else:
        dataset = with_global_attributes(with_coordinates(obj, request.names), request)
        names = choose(candidates_in(dataset), request.variable)
        check_moment(request.moment, request.variable, names)
    if ragged.is_ragged(dataset):
        return ragged.read_ragged([dataset], names, request)

    alone = (extract(dataset, name) for name in names)
    decoded = (own.assign({n: unpacked(own.variables[n]) for n in own.data_vars}) for own in alone)
    array, *others = (as_requested(_years_as_runs(label(own, request)), request) for own in decoded)
    if others:
        array = speed_on_one_grid(array, others[0], observed=not request.ensemble)
    warn_if_guessed(array)
    array = with_time_standard_names(array)
    valid = find_time_names(array).valid
    if not request.ensemble and valid and array[valid].ndim == 1:
        (dim,) = array[valid].dims
        array = array if dim in array.coords else array.swap_dims({dim: valid})
    axes = find_axes(array)
    for dim, labels in ((axes.run, axes.valid_time[:, 0]), (axes.lead, axes.leads)):
        if dim and (labels[1:] < labels[:-1]).any():
            array = array.isel({dim: np.argsort(labels)})
    return array.rename(None) if isinstance(obj, xr.DataArray) and obj.name is None else array
