"""Carry CF cell bounds on a DataArray, which cannot have a coordinate with an extra dimension.

Bounds are "folded" into one coordinate a vertex: ``time_bnds`` becomes ``time_bnds_0`` and
``time_bnds_1``. They are unfolded again in a Dataset.
"""

import xarray as xr

#: On a folded vertex: "<bounds variable> <vertex dimension> <index> <vertex count>".
VERTEX_ATTRIBUTE = "bounds_vertex"


def _bounds_name(coord: xr.Variable) -> str | None:
    return coord.attrs.get("bounds", coord.encoding.get("bounds"))


def vertices_of(obj: xr.DataArray | xr.Dataset, coord: xr.Variable) -> list[xr.Variable]:
    """The two ends of the cells of a coordinate of ``obj``, folded or not; none without bounds."""
    name = _bounds_name(coord)
    held = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    if name in held and len(extra := set(held[name].dims) - set(coord.dims)) == 1:
        dim = extra.pop()
        return [held[name].isel({dim: index}) for index in range(held[name].sizes[dim])]
    return [held[key] for key in (f"{name}_0", f"{name}_1") if key in held]


def fold_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """Replace each bounds variable by one plain coordinate a vertex."""
    for parent in list(dataset.coords):
        name = _bounds_name(dataset.variables[parent]) if parent in dataset.variables else None
        if name is None or name not in dataset.variables:
            continue
        bounds = dataset.variables[name].to_base_variable()
        vertex_dims = [dim for dim in bounds.dims if dim not in dataset[parent].dims]
        if len(vertex_dims) != 1:
            continue
        dim, count = vertex_dims[0], bounds.sizes[vertex_dims[0]]
        vertices = {}
        for index in range(count):
            vertex = bounds.isel({dim: index})
            vertex.attrs = {VERTEX_ATTRIBUTE: f"{name} {dim} {index} {count}"}
            vertex.encoding = {}
            vertices[f"{name}_{index}"] = vertex
        dataset = dataset.drop_vars(name).assign_coords(vertices)
    return dataset


def unfold_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """Rebuild CF bounds from folded vertices, and drop references to bounds that are gone."""
    folded: dict[tuple[str, str, int], dict[int, xr.Variable]] = {}
    vertex_names = []
    for key, coord in dataset.coords.variables.items():
        if VERTEX_ATTRIBUTE in coord.attrs:
            name, dim, index, count = coord.attrs[VERTEX_ATTRIBUTE].split()
            folded.setdefault((name, dim, int(count)), {})[int(index)] = coord
            vertex_names.append(key)
    dataset = dataset.drop_vars(vertex_names).copy(deep=False)
    referred_to = {_bounds_name(coord) for coord in dataset.coords.variables.values()}
    for (name, dim, count), vertices in folded.items():
        if len(vertices) == count and name in referred_to:
            bounds = xr.Variable.concat([vertices[index] for index in range(count)], dim)
            bounds.attrs = {}
            dataset = dataset.assign_coords({name: bounds.transpose(..., dim)})
    for coord in dataset.coords.variables.values():
        if _bounds_name(coord) not in dataset.variables:
            coord.attrs = {key: value for key, value in coord.attrs.items() if key != "bounds"}
            coord.encoding = {key: v for key, v in coord.encoding.items() if key != "bounds"}
    return dataset
