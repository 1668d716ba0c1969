"""Synthetic tables with the kinds of header that providers write, and the limits on tables."""

import gzip

import numpy as np
import pandas as pd
import pytest

from gridemos import open_forecast, open_observations
from gridemos.errors import GridemosWarning, InputError
from gridemos.io.reading.tables import pivot, text


@pytest.fixture
def table(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


ROWS = "2021-07-04 22:00,4.5\n2021-07-04 23:00,\n2021-07-05 00:00,7\n"
BUOY = """#YY  MM DD hh mm WDIR WSPD
#yr  mo dy hr mn degT m/s
2021 07 04 22 00 100  4.5
2021 07 04 23 00  MM   MM
2021 07 05 00 00 120  7.0
"""
LOGGER = """"TOA5","tower","CR300","7","OS","CPU:tower","3","Hourly"
"TIMESTAMP","RECORD","WS_Avg"
"TS","RN","meters/second"
"","","Avg"
"2021-07-04 22:00:00",1,4.5
"2021-07-04 23:00:00",2,"NAN"
"2021-07-05 00:00:00",3,7
"""
LEGEND = """# STN   LON(east)  LAT(north)  ALT(m)  NAME
# 999:  5.250      52.500      -1.50   FAR AWAY
#
# DD = direction (in degrees)
# FF : Windsnelheid (in 0.1 m/s) / mean speed (in 0.1 m/s)
# STN,YYYYMMDD,   HH,   DD,   FF
#
  999,20210704,   22,  100,   45
  999,20210704,   23,     ,
  999,20210704,   24,  120,   70
"""
SITE = "latitude,longitude,elevation,utc_offset_seconds,timezone\n1.5,2.5,3,{},Europe/Paris\n\n"
LAYOUTS = {
    "date parts and units behind comment signs": (BUOY, "WSPD"),
    "the same, joined": (BUOY + BUOY, "WSPD"),
    "two-digit years": (BUOY.replace("2021", "21"), "WSPD"),
    "several rows below the names": (LOGGER, None),
    "those, joined": (LOGGER + LOGGER, None),
    "a legend with scaled units": (LEGEND, "FF"),
    "units above the names": ("variable,speed\nunit,m/s\nlevel,10 m\ntime,wind\n" + ROWS, None),
    "units in a comment": ("# Units: m/s\ntime,wind\n" + ROWS, None),
    "units in a comment below": ("time,wind\n# units: m/s\n" + ROWS, None),
    "a legend in columns": ("WS   speed at 10 metres (m/s)\ntime,WS\n" + ROWS, None),
    "a legend below the stations": (LEGEND.replace("#\n# DD = direction (in degrees)\n", ""), "FF"),
    "units beside a remark": ("time,wind (10 m) (m/s)\n" + ROWS, None),
    "a remark and a row of units": ("time,wind (10 m)\n,m/s\n" + ROWS, None),
    "a missing code": ("# nodata = 88\ntime,wind_ms\n" + ROWS.replace(",\n", ",88\n"), None),
    "an unusual name of times": ("Sample Date/Time,wind_ms\n" + ROWS, None),
    "date and time among blanks": (
        "date time wind_ms\n" + ROWS.replace(",\n", " NA\n").replace(",", " "),
        None,
    ),
    "borders": (
        "| time | wind (m/s) |\n|:--|--:|\n"
        + "".join(f"| {row.replace(',', ' | ')} |\n" for row in ROWS.splitlines()),
        None,
    ),
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_same_series_with_its_units(table, layout):
    content, variable = LAYOUTS[layout]
    observed = open_observations(table(content), variable=variable).squeeze()
    np.testing.assert_array_equal(observed, [4.5, np.nan, 7])
    np.testing.assert_array_equal(
        observed.time, pd.date_range("2021-07-04 22:00", periods=3, freq="h")
    )
    assert observed.units == "m s-1"


def test_scaled_units_are_applied_once_and_positions_come_from_the_comments(table):
    observed = open_observations(table(LEGEND), variable="FF", units="0.1 m/s").sel(station="999")
    assert (observed[0], observed.latitude, observed.elevation) == (4.5, 52.5, -1.5)


def test_unknown_units_in_a_row_of_units_are_kept(table):
    path = table("time,wind,ozone\n,m/s,DU\n2021-01-01,1,300\n")
    assert open_observations(path, variable="ozone").units == "DU"


@pytest.mark.parametrize(
    ("above", "hour"),
    [
        (SITE.format(3600), 21),
        (SITE.format(3600).replace("\n", "\ndeg,deg,m,s,\n", 1), 21),
        ("# Time zone: Europe/Paris\n", 20),
        ("utc_offset = -1\n", 23),
        ("# All times are in UTC+3\n", 19),
        ("#INFO: Time Zone -> Asia/Tokyo\n", 13),
    ],
)
def test_a_stated_zone_is_used_and_an_offset_beats_a_name(table, above, hour):
    assert open_observations(table(above + "time,wind\n" + ROWS)).time.dt.hour[0] == hour


def test_a_first_row_of_ones_and_words_is_data(table):
    assert open_observations(table("date;wind\nMay 17, 2021;1\nMay 18, 2021;2\n")).size == 2
    assert open_forecast(table("fhr,m1,m2\n1,1,1\n2,3,4\n"), issue_time="2021-01-01").size == 4


def test_minutes_are_units_only_of_a_duration(table):
    path = table("date,sunshine (min),temp (min)\n2021-01-01,30,2\n")
    assert open_observations(path, variable="sunshine").units == "min"
    assert "units" not in open_observations(path, variable="temp").attrs


def test_an_abbreviated_zone_is_asked_about(table):
    with pytest.raises(InputError, match=r"CET.*timezone="):
        open_observations(table("# timezone: CET\ntime,wind\n" + ROWS))
    with pytest.raises(InputError, match=r"local time.*timezone="):
        open_observations(table("Dates are given in local time\ntime,wind\n" + ROWS))


def test_files_of_one_site_each_become_stations(table, tmp_path):
    for latitude in ("1.5", "4.5"):
        table(SITE.format(0).replace("1.5", latitude) + "time,wind\n" + ROWS, f"{latitude}.csv")
    assert open_observations(tmp_path).latitude.values.tolist() == [1.5, 4.5]


def test_one_run_with_an_unnumbered_control(table):
    names = "time,gust (kt),gust_member01 (kt),gust_member02 (kt)\n"
    path = table(SITE.format(7200) + names + "2021-07-04T02:00,1,2,3\n2021-07-04T05:00,4,5,6\n")
    forecast = open_forecast(path, issue_time="first")
    np.testing.assert_array_equal(forecast, [[[1, 2, 3], [4, 5, 6]]])
    assert forecast.forecast_reference_time == np.datetime64("2021-07-04")
    with pytest.warns(GridemosWarning, match="steps of one run"):
        open_forecast(path)


def test_one_run_a_file_with_its_date_in_the_name(table, tmp_path):
    for day in (1, 2):
        table(f"# units: kt\n| fh | 1 | 2 |\n| 6 | {day} | 9 |\n", f"run_2021070{day}.txt")
    with pytest.raises(InputError, match="lead has no units"):
        open_forecast(tmp_path, issue_time="_%Y%m%d", lead="fh")
    for path in tmp_path.iterdir():
        path.write_text(path.read_text().replace("fh", "step"))
    forecast = open_forecast(tmp_path, issue_time="_%Y%m%d", lead="hours")
    np.testing.assert_array_equal(forecast, [[[1, 9]], [[2, 9]]])
    assert forecast.units == "knot"


def test_a_trace_of_rain_is_zero(table):
    rows = "2021-01-01,T\n2021-01-02,1.5\n2021-01-03,M\n"
    np.testing.assert_array_equal(
        open_observations(table("date,rain (mm)\n" + rows)), [0, 1.5, np.nan]
    )
    coded = "RH = rain (in 0.1 mm) (-1 for <0.05 mm)\ndate,RH\n2021-01-01,-1\n2021-01-02,15\n"
    np.testing.assert_array_equal(open_observations(table(coded)), [0, 1.5])
    with pytest.raises(InputError, match=r"'T'.*not a number"):
        open_observations(table("date,wind (m/s)\n" + rows))


def test_ids_that_differ_in_case_or_spacing_are_pointed_out(table):
    with pytest.warns(GridemosWarning, match="'De Bilt' and 'debilt'"):
        open_observations(table("site,date,wind\nDe Bilt,2021-01-01,1\ndebilt,2021-01-02,2\n"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('date,WND\n2021-01-01,"120,1,N,0040,1"\n', "'WND', line 2, packs several fields"),
        ('date,TMP\n2021-01-01,"+0050,1"\n', "packs several fields"),
        ("date,wind\n2021-01-01,1\n1021-01-02,1\n", "line 3, is outside the years"),
        ("date,wind\n2021-01-01,1\n2201-01-02,1\n2021-01-03,1\n", "line 3.*gap of 180 years"),
        (b"SQLite format 3\0" + bytes(100), "SQLite"),
        (b"BUFR\0\0\x40\x04" + bytes(100), "BUFR"),
        ('{"hourly": {"time": []}}', "JSON"),
    ],
)
def test_refusals(table, content, message):
    with pytest.raises(InputError, match=message):
        open_observations(table(content))


def test_a_file_that_unpacks_beyond_the_limit(table, monkeypatch):
    monkeypatch.setattr(text, "MOST_TABLE_BYTES", 2**20)
    with pytest.raises(InputError, match="unpack it yourself"):
        open_observations(table(gzip.compress(b"time,wind\n" + b"2021-01-01,1\n" * 10**5)))


def test_a_sparse_table_is_refused_before_its_cube_is_made():
    rows = int(pivot._MOST_CELLS**0.5) + 1
    times = pd.date_range("2021", periods=rows, freq="min")
    with pytest.raises(InputError, match=r"limit of 100,000,000 cells.*time_tolerance"):
        open_observations(pd.DataFrame({"time": times, "station": range(rows), "wind": 1.0}))


@pytest.mark.parametrize("sign", ["", "-"])
def test_a_position_to_the_south_and_west_may_have_a_sign_too(tmp_path, sign):
    path = tmp_path / "site.csv"
    path.write_text(
        f"# latitude: {sign}33.4 S\n# longitude: {sign}70.6 W\n"
        "time,wind_speed (m/s)\n2024-01-01 00:00,3\n2024-01-01 01:00,4\n"
    )
    observed = open_observations(path)
    assert (observed.latitude.item(), observed.longitude.item()) == (-33.4, -70.6)
