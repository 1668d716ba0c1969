import numpy as np
import pytest
import xarray as xr

from gridemos.cube.space.locations import match_locations
from gridemos.cube.space.positions import is_grid, is_stations, nearest_locations
from gridemos.datasets import synthetic_grid, synthetic_stations
from gridemos.errors import GridemosWarning, InputError
from tests.support import no_compute


def sites(ids, dim="station", **coords):
    coords = {name: (dim, values) for name, values in coords.items()}
    values = np.arange(len(ids), dtype=float)
    return xr.DataArray(values, dims=dim, coords={dim: np.array(ids), **coords})


def grid(latitude, longitude):
    values = np.add.outer(1000 * np.array(latitude), np.array(longitude) % 360)
    return xr.DataArray(values, [("latitude", latitude), ("longitude", longitude)])


def projected(**changes):
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "latitude_of_projection_origin": 55.0,
        "longitude_of_projection_origin": -2.5,
    }
    coords = {
        "y": ("y", [0.0, 2000, 4000], {"units": "m"}),
        "x": ("x", [-2000.0, 0], {"units": "m"}),
        "crs": ((), 0, mapping | changes),
    }
    return xr.DataArray(np.arange(6.0).reshape(3, 2), coords, ("y", "x"))


def curvilinear():
    j, i = np.mgrid[:4, :4]
    coords = {"lat": (("j", "i"), 50 + j + 0.1 * i), "lon": (("j", "i"), -3 + i + 0.2 * j)}
    return xr.DataArray(4.0 * j + i, coords, ("j", "i"))


@pytest.mark.parametrize(
    "ids",
    [[3005, 3002], [3005.0, 3002.0], [b"3005", b"3002"], ["03005 ", " 03002"], ["3005", "3002"]],
)
def test_stations_match_whatever_their_type_and_order(ids):
    like = sites(["03002", "03005"])
    matched = match_locations(sites(ids, "site"), like)
    xr.testing.assert_identical(matched, like.copy(data=[1.0, 0.0]))


def test_lazy_labels_do_not_start_the_users_scheduler():
    for forecast, observations in (synthetic_stations(days=2), (curvilinear(), curvilinear())):
        with no_compute():
            matched = match_locations(observations.chunk(2), forecast.chunk(3))
        xr.testing.assert_equal(matched, observations)


def test_an_identifier_beats_an_index():
    like = sites([0, 1], "spot_index", wmo_id=[b"3002", b"3005"])
    for source in (sites([0, 1], "spot_index", wmo_id=[3005, 3002]), sites([3005, 3002])):
        assert match_locations(source, like).values.tolist() == [1, 0]
    for source in (sites([0, 1], "spot_index", wmo_id=[7, 8]), sites([1, 5])):
        with pytest.raises(InputError, match=r"No station.*3002"):
            match_locations(source, like)


def test_an_index_is_not_taken_for_the_other_sides_identifiers():
    like = sites([0, 1, 2], lat=[50, 51, 52], lon=[0, 0, 0])
    source = sites([2, 1, 7], lat=[50, 52, 51], lon=[0, 0, 0])
    assert match_locations(source, like).values.tolist() == [0, 2, 1]


def test_leading_zeros_never_merge_two_stations():
    source = sites(["01", "1", "002"])
    assert match_locations(source, sites(["1", "01", "2"])).values.tolist() == [1, 0, 2]
    with pytest.raises(InputError, match="leading zeros"):
        match_locations(source, sites([1, 5]))


def test_duplicates_are_refused():
    twice, once = sites(["A", "A "]), sites(["A", "B"])
    for source, like in [(twice, once), (once, twice), (twice, twice)]:
        with pytest.raises(InputError, match="duplicate stations"):
            match_locations(source, like)


def test_unmatched_stations_are_reported_and_filled():
    source = xr.Dataset({"slope": sites(["A", "X"]), "status": sites(["A", "X"]).astype("i1")})
    source["slope"] = source.slope.expand_dims(predictor=2)
    with pytest.warns(GridemosWarning, match=r"1 of 2.*B.*X"), no_compute():
        matched = match_locations(source.chunk(1), sites(["B", "A"]), fill={"status": 4})
    np.testing.assert_array_equal(matched.slope, [[np.nan, 0]] * 2)
    assert matched.status.values.tolist() == [4, 0]
    assert matched.status.dtype == "i1"


def test_the_same_identifier_far_apart_warns():
    source, like = (sites(["A", "B"], lat=[50, north], lon=[0, 0]) for north in (51, 52))
    with pytest.warns(GridemosWarning, match=r"111 km.*B"):
        match_locations(source, like)


def test_unlabelled_stations():
    like = sites([0, 1], lat=[50, 51], lon=[0, 0]).drop_vars("station")
    assert match_locations(like[::-1], like).values.tolist() == [0, 1]
    assert match_locations(xr.DataArray([5, 6], dims="site"), like).values.tolist() == [5, 6]
    with pytest.raises(InputError, match="do not pair up"):
        match_locations(like.assign_coords(lat=like.lat + 5), like)
    with pytest.raises(InputError, match="no identifiers"):
        match_locations(xr.DataArray([5, 6, 7], dims="site"), like)


def test_a_single_site_on_either_side():
    forecast, observations = synthetic_stations(stations=3, days=2, gaps=False)
    expected = observations.isel(station=1)
    bare = expected.reset_coords(drop=True)
    for like in (forecast.isel(station=1), forecast.isel(station=[1])):
        for source in (observations, observations.isel(station=[1]), expected, bare):
            matched = match_locations(source, like)
            np.testing.assert_array_equal(matched.squeeze(), expected)
            assert ("station" in matched.dims) == ("station" in like.dims)
    with pytest.warns(GridemosWarning, match="2 of 3"):
        assert match_locations(expected, forecast).count("time").values.tolist() == [0, 4, 0]
    assert match_locations(expected[0], forecast.isel(station=[1])).dims == ("station",)
    with pytest.raises(InputError, match="names no station"):
        match_locations(bare, forecast)
    with pytest.raises(InputError, match="No station"):
        match_locations(expected, forecast.isel(station=0))
    assert match_locations(bare, forecast, what="coefficients").dims == ("time",)


@pytest.mark.parametrize("seed", range(8))
def test_a_grid_matches_however_it_is_stored(seed):
    random = np.random.default_rng(seed)
    like = grid(np.linspace(-60.1, 60.1, 5), np.arange(0, 360, 7.2))
    source = like.assign_coords(longitude=(like.longitude + 180) % 360 - 180).sortby("longitude")
    source = source[:: random.choice([1, -1]), :: random.choice([1, -1])]
    source = source.assign_coords({dim: source[dim].astype("f4") for dim in source.dims})
    source = source.rename(latitude="lat", longitude="lon").transpose(
        *random.permutation(["lat", "lon"]).tolist()
    )
    with no_compute():
        matched = match_locations(source.chunk(lon=25), like)
    xr.testing.assert_identical(matched.compute(), like)
    assert matched.data.npartitions <= 3


@pytest.mark.parametrize("longitude", [[0, 1], [0, 1, 2, 3], [0.01, 1.01, 2.01], [0, 1, 1]])
def test_different_grids_are_refused(longitude):
    with pytest.raises(InputError, match="different grids"):
        match_locations(grid([50, 51], longitude), grid([50, 51], [0, 1, 2]))


def test_projected_grids():
    like = projected()
    source = projected(false_easting=0.0)[::-1].T
    source = source.assign_coords({d: (d, source[d].values / 1e3, {"units": "km"}) for d in "xy"})
    xr.testing.assert_identical(match_locations(source, like), like)
    with pytest.raises(InputError, match="grid mappings differ"):
        match_locations(projected(latitude_of_projection_origin=54.9), like)


def test_curvilinear_and_unstructured_grids():
    like = curvilinear()
    turned = like[::-1].T.rename(j="a", i="b").assign_coords(lon=lambda cube: cube.lon % 360)
    xr.testing.assert_identical(match_locations(turned, like), like)
    mesh = like.stack(cell=("j", "i"), create_index=False)
    shuffled = mesh[np.random.default_rng(0).permutation(16)]
    xr.testing.assert_identical(match_locations(shuffled, mesh), mesh)
    for target in (like, mesh):
        with pytest.raises(InputError, match="different grids"):
            match_locations(target.assign_coords(lat=target.lat + 0.01), target)


@pytest.mark.parametrize("source", [grid([50, 51], [0, 1, 2]), projected(), curvilinear()])
def test_a_point_or_row_of_the_forecast_selects_from_the_grid(source):
    assert match_locations(source, source[1, 1]).item() == source[1, 1].item()
    if source.indexes:
        np.testing.assert_array_equal(match_locations(source, source[1]), source[1])


def test_different_rows_or_points_of_a_grid_are_refused():
    regular, mapped = grid([50, 51], [0, 1, 2]), projected()
    for source, like in [(regular[0], regular[1]), (mapped[0, 0], mapped[1, 0])]:
        with pytest.raises(InputError, match="Select the same part"):
            match_locations(source, like)


def test_stations_against_a_grid_point_to_at_stations():
    (gridded, analyses), (listed, reports) = synthetic_grid(days=2), synthetic_stations(days=2)
    assert (is_grid(gridded), is_grid(reports)) == (True, False)
    assert (is_stations(analyses), is_stations(listed)) == (False, True)
    for source, like in [(reports, gridded), (reports[:, 0], gridded), (analyses, listed)]:
        with pytest.raises(InputError, match=r"emos\.at_stations"):
            match_locations(source, like)


def test_heights():
    plain = sites(["A", "B"])
    like = plain + xr.DataArray([10, 100], [("height", [10.0, 100.0])])
    xr.testing.assert_equal(match_locations(like[:, ::-1], like), like.T)
    assert match_locations(like, like.sel(height=100)).values.tolist() == [100, 101]
    assert match_locations(like[:, :1], plain).dims == ("station",)
    with pytest.warns(GridemosWarning, match="100.0 stay unmatched"):
        assert match_locations(like[:, 0], like).count("station").values.tolist() == [2, 0]
    with pytest.warns(GridemosWarning, match="no dimension 'height'"):
        assert match_locations(plain, like).dims == ("station",)
    with pytest.raises(InputError, match="forecast lacks"):
        match_locations(like, plain)


def test_nearest_locations_go_by_great_circle():
    source = sites(list("ABC"), lat=[0, 0, np.nan], lon=[170, -179, 0])
    like = sites(["D"], lat=[0], lon=[179])
    assert nearest_locations(source, like, k=3).tolist() == [[1, 0, -1]]


def test_real_station_files(shared, uwme_temperature):
    folder = shared / "data/formats/spot_temperature"
    forecast, truth = (xr.load_dataarray(min(folder.glob(f"{f}/*"))) for f in ("history", "truth"))
    reordered = truth[::-1].assign_coords(spot_index=truth.spot_index.values)
    np.testing.assert_array_equal(match_locations(reordered, forecast), truth)
    forecast, observations = uwme_temperature
    reordered = observations.isel(station=slice(None, None, -1))
    xr.testing.assert_equal(match_locations(reordered, forecast), observations)


@pytest.mark.parametrize("ids", [["a", "b", "c"], [7001, 7002, 7003]])
def test_stations_with_a_latitude_alone_are_stations(ids):
    named = sites(ids, latitude=[40.0, 41.0, 42.0])
    forecast = named.expand_dims(time=np.array(["2024-01-01"], "M8[ns]"), realization=[0, 1])
    assert is_stations(named)
    with pytest.warns(GridemosWarning, match="1 of 3 forecast stations"):
        np.testing.assert_array_equal(match_locations(named[[2, 0]], forecast), [0, np.nan, 2])
    # With no identifier in common, the latitudes still pair them.
    for other in (named.drop_vars("station"), named.assign_coords(station=["x", "y", "z"])):
        np.testing.assert_array_equal(match_locations(other[::-1], forecast), [0, 1, 2])


def test_a_line_of_latitudes_is_a_grid():
    line = grid([40.0, 41.0, 42.0], [5.0]).isel(longitude=0)
    assert is_grid(line)
    assert is_grid(line.drop_vars("longitude"))
    assert is_grid(sites([10, 11, 12], "y", latitude=[40.0, 41.0, 42.0]))
