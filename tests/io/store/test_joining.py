import numpy as np
import pytest
import xarray as xr

from gridemos.errors import GridemosWarning, InputError
from gridemos.io.results import open_result
from gridemos.io.store import contents, cycle
from gridemos.io.update import update
from gridemos.predict.calibrate import calibrate
from tests.io.store.daily import RUN, SHORT, assert_equals_hindcast, content, same

LEAD = "forecast_period"


def without_history(forecast, runs, **where):
    """The archive that a store has seen, if these stations or leads joined after ``runs`` runs."""
    archive = forecast.copy()
    for dim, positions in where.items():
        archive[{RUN: slice(runs), dim: positions}] = np.nan
    return archive


@pytest.mark.parametrize(
    ("options", "small_chunks"),
    [({}, False), ({"model": "tn-ln", "threshold": 6.0, "pooling": "regional"}, True)],
)
def test_joined_stations_and_leads_equal_a_hindcast(
    store, data, monkeypatch, options, small_chunks
):
    if small_chunks:
        monkeypatch.setattr(cycle, "_MOST_BYTES_IN_MEMORY", 0)
        monkeypatch.setattr(contents, "_MOST_CASES", 4)
        monkeypatch.setattr(contents, "_MOST_SHARED_ROWS", 6)
    names = ["a", "b", "c", "a much longer name"]
    forecast, observations = (cube.assign_coords(station=names) for cube in data)
    valid = (forecast[RUN] + forecast[LEAD]).assign_attrs(standard_name="time")
    forecast = forecast.assign_coords(valid_time=valid.variable)[:32]
    first = forecast[:20, [0, 2], :, :3].assign_coords(station=names[:3])
    update(store, first, observations, **SHORT, **options)
    opened_before = open_result(store)
    issued = opened_before.compute()
    with pytest.warns(GridemosWarning, match="joined the store") as caught:
        update(store, forecast[20:31, :, :, ::-1], observations)
    assert ["leads 24h" in str(w.message) for w in caught] == [True, False]
    assert names[3] in str(caught[1].message)
    today = update(store, forecast[31], observations)
    assert today["status"][1, 3] < 5
    xr.testing.assert_identical(opened_before, issued)
    assert update(store, forecast, None).sizes[RUN] == 32  # a repeat, not other values

    archive = without_history(forecast, 20, station=3, forecast_period=1)
    expected = assert_equals_hindcast(store, archive, observations, **SHORT, **options)
    same(today, expected.isel({RUN: 31}))
    same(xr.open_zarr(store, group="predictions").sortby(LEAD), expected)


def test_stations_without_identifiers_join_by_position(store, data):
    forecast, observations = (cube.assign_coords(station=range(4)) for cube in data)
    update(store, forecast[:20, ..., :3], observations, **SHORT)
    renumbered = forecast[20, ..., [3, 0, 1, 2]].assign_coords(station=range(4))
    with pytest.warns(GridemosWarning, match="1 station.s. have joined"):
        update(store, renumbered, observations)
    archive = without_history(forecast[:21], 20, station=3)
    assert_equals_hindcast(store, archive, observations, **SHORT)


def test_static_fields_must_cover_a_station_for_it_to_join(store, data):
    forecast, observations = data[0][:23], data[1]
    height = forecast["latitude"].reset_coords(drop=True).copy(data=[3.0, 1, 4, 2])
    labels = height.copy(data=np.array(["sea", "sea", "land", "sea"]))
    options = {"pooling": "labels", "pool_labels": labels, "predictors": {"height": height}}
    update(store, forecast[:20, ..., :3], observations, **SHORT, **options)
    with pytest.warns(GridemosWarning, match="get no prediction: S004. .* give predictors"):
        assert update(store, forecast[20], observations).sizes["station"] == 3
    with pytest.warns(GridemosWarning, match="have joined"):
        update(store, forecast[21], observations, **options)
    today = update(store, forecast[22], observations)
    assert today["tn_scale"].notnull().all()
    archive = without_history(forecast, 21, station=3)
    expected = calibrate(archive, observations, **SHORT, **options).isel({RUN: 22})
    same(today.drop_vars("pool_labels"), expected.drop_vars("pool_labels"))


def test_a_station_that_lacks_the_stores_labels_is_left_out(store, data):
    forecast, observations = data
    update(store, forecast[:20, ..., :3], observations, **SHORT)
    with pytest.warns(GridemosWarning, match="S004. To join, they need the coordinate 'l"):
        today = update(store, forecast[20].drop_vars(["latitude", "longitude"]), None)
    assert today.sizes["station"] == 3


def test_a_store_of_one_site_says_that_it_leaves_others_out(store, data):
    update(store, data[0][:2, ..., 0], None, **SHORT)
    with pytest.warns(GridemosWarning, match="4 locations and the store 1"):
        update(store, data[0][2], None)


def test_leads_that_cannot_join_are_refused(store, data):
    forecast, observations = data[0][:12], data[1]
    for index, (first, options, run, reason) in enumerate(
        [
            (forecast[:11, :2], {}, 10, "only with a new run"),
            (forecast[:11, 0], {}, 11, "no dimension of leads"),
            (forecast[:11, :2], {"predictors": "neighbouring_leads"}, 11, "neighbouring leads"),
        ]
    ):
        update(store / str(index), first, observations, **SHORT, **options)
        before = content(store)
        with pytest.raises(InputError, match=f"48h, and the store only .*{reason}"):
            update(store / str(index), forecast[run], None)
        assert content(store) == before


@pytest.mark.filterwarnings("ignore:.*joined the store")
def test_an_update_that_fails_takes_its_new_stations_with_it(store, data):
    forecast, observations = data
    update(store, forecast[:20, :2, :, :3], observations, **SHORT)
    before, expected = content(store), open_result(store).load()
    with pytest.raises(InputError, match="Cannot convert"):
        update(store, forecast[20], observations.assign_attrs(units="K"))
    assert content(store) == before
    xr.testing.assert_identical(open_result(store), expected)


def test_stations_with_a_latitude_alone_join_an_auto_store_and_may_lack(store, data):
    forecast, observations = (cube.reset_coords("longitude", drop=True) for cube in data)
    for cube in (forecast, observations):
        cube.coords["station"] = cube["station"].values  # without its cf_role
    update(store, forecast[:20, ..., :3], observations, preset="auto", runs="latest")
    with pytest.warns(GridemosWarning, match="have joined .* rest on the other stations"):
        today = update(store, forecast[20], observations)
    assert today.emos.median().notnull().values.tolist() == [[True] * 4] * 3
    with pytest.warns(GridemosWarning, match="1 of 4"):
        today = update(store, forecast[21, ..., 1:], observations)
    assert today.emos.median().notnull().values.tolist() == [[False, True, True, True]] * 3
