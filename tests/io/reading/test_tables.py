"""Station tables as people, loggers and spreadsheets write them."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridemos.errors import GridemosWarning, InputError
from gridemos.io.open import open_forecast, open_observations, read_observations

LONG = """station,time,wind (kt)
01001,2019-02-17 00:00,8.8
Tromsø,2019-02-17 00:00,11.25
01001,2019-02-03 13:00,0
NA,2019-02-03 13:00,3.5
Tromsø,2019-02-03 13:00,
"""


@pytest.fixture
def table(tmp_path):
    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def dates(*texts):
    return np.array(texts, "M8[ns]")


def assert_is_long(observed):
    assert observed.station.values.tolist() == ["01001", "NA", "Tromsø"]
    np.testing.assert_array_equal(observed.time, dates("2019-02-03T13", "2019-02-17"))
    np.testing.assert_array_equal(observed, [[0, 3.5, np.nan], [8.8, np.nan, 11.25]])
    assert observed.units == "knot"


FORMS = {
    "plain": LONG,
    "utf-8 mark": LONG.encode("utf-8-sig"),
    "utf-16": LONG.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": LONG.encode("utf-16-le"),
    "windows": LONG.replace("\n", "\r\n"),
    "old mac": LONG.replace("\n", "\r"),
    "decimal comma": LONG.replace(",", ";").replace(".", ","),
    "sep line": "sep=|\n" + LONG.replace(",", "|"),
    "title": "Wind by date, time and site\n\n# it's a \"comment\n" + LONG + "\n,,\n",
    "commented header": "# " + LONG,
    "padding": LONG.replace(",", "\xa0 , "),
    "trailing commas": LONG.replace("\n", ",\n"),
    "joined files": LONG + LONG,
    "footer": LONG + "Total,,23.55\nSource: synthetic data\n",
    "spreadsheet ids": LONG.replace("01001", '="01001"'),
    "nul padding": LONG.replace("Tromsø", "Tromsø\0"),
    "units row": LONG.replace(" (kt)\n", "\n,UTC,kt\n"),
    "units twice": LONG.replace("(kt)\n", "(kt)\n,,kt\n"),
    "wide brackets": LONG.replace(" (kt)", "（kt）"),
    "units suffix": LONG.replace("wind (kt)", "WindSpeed_kts"),
    "spaces": LONG.replace(",\n", ",NaN\n").replace(",", "   "),
    "two time columns": LONG.replace("time", "date,time").replace("7 ", "7,").replace("3 ", "3,"),
    "gzip": gzip.compress(LONG.encode()),
    "bzip2": bz2.compress(LONG.encode()),
    "xz": lzma.compress(LONG.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table_read_alike(table, form):
    assert_is_long(open_observations(table(FORMS[form])))


def test_zip_parquet_and_frames(table, tmp_path):
    with zipfile.ZipFile(tmp_path / "table.zip", "w") as archive:
        archive.writestr("table.csv", LONG)
    assert_is_long(open_observations(tmp_path / "table.zip"))
    frame = pd.read_csv(table(LONG), dtype={"station": str}, keep_default_na=False, na_values="")
    frame["time"] = pd.to_datetime(frame["time"], utc=True).dt.tz_convert("Asia/Tokyo")
    assert_is_long(open_observations(frame))
    assert_is_long(open_observations(frame.set_index(["station", "time"])["wind (kt)"]))
    assert_is_long(open_observations(frame.astype({"station": "category"}).convert_dtypes()))
    pytest.importorskip("pyarrow")
    frame.to_parquet(tmp_path / "table.parquet")
    assert_is_long(open_observations(tmp_path / "table.parquet"))


def test_a_legacy_code_page_is_announced(table):
    with pytest.warns(GridemosWarning, match="line 3.*Windows-1252"):
        assert_is_long(open_observations(table(LONG.encode("cp1252"))))


def test_decomposed_accents_name_the_same_station(table):
    observed = open_observations(table("site,date,wind\nGa\u00eb,20200101,1\nGae\u0308,20200102,2"))
    assert observed.station.values.tolist() == ["Ga\u00eb"]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("2019-02-17T13:30:00Z", {}),
        ("2019-02-17 14:30+01:00", {}),
        ("2019-02-17T08:30:00.000-0500", {}),
        ("2019/2/17 1:30 PM", {}),
        ("201902171330", {}),
        ("20190217T133000Z", {}),
        ("17.02.2019 13:30", {}),
        ("2/17/19 13:30", {}),
        ("17-Feb-19 13:30", {}),
        ("Sun, 17 Feb 2019 13:30:00 GMT", {}),
        ("February 17, 2019 1:30 pm", {}),
        ("1550410200", {}),
        ("17/02/19 13:30", {"date_format": "day-first"}),
        ("43513.5625", {"date_format": "excel"}),
        ("2019 048 1330", {"date_format": "%Y %j %H%M"}),
        ("2019-02-17 14:30", {"timezone": "Europe/Berlin"}),
        ("2019-02-17 08:30", {"timezone": "-05:00"}),
    ],
)
def test_spellings_of_a_time(table, text, options):
    observed = open_observations(table(f"time;wind\n{text};4\n"), **options)
    np.testing.assert_array_equal(observed.time, dates("2019-02-17T13:30"))


@pytest.mark.parametrize(
    "text",
    [
        "year,month,day,hour,wind\n2019,2,17,6,1\n2019,2,17,24,2",
        "YYYYMMDD,HH,wind\n20190217,6,1\n20190217,24,2",
        "date,time,wind\n2019-02-17,600,1\n2019-02-18,0,2",
        "valid_date,valid_hour,wind\n2019-02-17,6,1\n2019-02-18,0,2",
        "id,time (UTC+1),wind,wind_dir,qc\n1,2019-02-17 07:00,1,90,0\n2,2019-02-18 01:00,2,80,0",
        ",wind\n2019-02-17 06:00,1\n2019-02-18 00:00,2",
    ],
)
def test_one_site_with_times_in_various_columns(table, text):
    observed = open_observations(table(text))
    assert observed.dims == ("time",)
    np.testing.assert_array_equal(observed.time, dates("2019-02-17T06", "2019-02-18"))
    np.testing.assert_array_equal(observed, [1, 2])


def test_day_and_month_are_never_guessed(table):
    path = table("date,wind\n01/02/2024,1\n02/02/2024,2\n")
    with pytest.raises(InputError, match=r"line 2.*01 February 2024 or 02 January.*date_format"):
        open_observations(path)
    assert open_observations(path, date_format="day-first").time.values[0] == dates("2024-02-01")
    assert open_observations(path, date_format="month-first").time.values[0] == dates("2024-01-02")
    settled = open_observations(table("date,wind\n01/02/2024,1\n13/02/2024,2\n"))
    np.testing.assert_array_equal(settled.time, dates("2024-02-01", "2024-02-13"))


def test_the_repeated_hour_of_autumn(table):
    rows = [f"2023-10-29 0{hour}:00,{value}" for value, hour in enumerate((1, 2, 2, 3))]
    observed = open_observations(table("\n".join(["time,wind", *rows])), timezone="Europe/Berlin")
    np.testing.assert_array_equal(
        observed.time, pd.date_range("2023-10-28 23:00", periods=4, freq="h")
    )
    np.testing.assert_array_equal(observed, [0, 1, 2, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,wind\n13/02/2024,1\n02/14/2024,2\n", "not written like the others"),
        ("time,wind\n2024-01-01 00:00+01:00,1\n2024-01-02 00:00,2\n", "timezone="),
        ("local_time,wind\n2024-01-01 00:00,1\n", "timezone="),
        ("time (CET),wind\n2024-01-01 00:00,1\n", "timezone="),
        ("time,wind\n2024-01-01 00:00 EST,1\n", "not a date"),
        ("time,wind\n2024-01-01,1\n2024-01-01,2\n", r"duplicate.*line 2.*line 3.*station="),
        ("time,wind\n2024-01-01,1\n2024-01-02,about 2\n", "line 3, is not a number"),
        ("time;pressure\n2024-01-01;1,013\n", "thousands"),
        ("time,wind\n2024-01-01,1,5\n2024-01-02,2\n", "Line 2 has 3 fields"),
        ("site,time,wind\nA,2024-01-01,1\nA,2024-01-0", "Line 3.*truncated"),
        ('site,time,wind\n"A,2024-01-01,1\nA,2024-01-02,2\nB",2024-01-02,2\n', "quote"),
        ("time,wind,temperature\n2024-01-01,1,5\n", r'variable=\.\.\.: "wind", "temperature"'),
        ("site,time,wind,temperature\nA,2024-01-01,<1,5\n", "variable="),
        ("when,wind\n2024-01-01,1\n", "valid_time="),
        ("site,time,wind\n,2024-01-01,1\n", "station is missing.*line 2"),
        ("time,member,wind\n2024-01-01,1,1\n2024-01-01,2,1\n", "ensemble"),
        ("time,wind\n", "no rows"),
        ("", "empty"),
    ],
)
def test_refusals_name_the_file_and_the_cause(table, text, message):
    with pytest.raises(InputError, match=message) as error:
        open_observations(table(text))
    assert "table.csv" in str(error.value)


def test_a_truncated_archive_is_named(table):
    with pytest.raises(InputError, match=r"table\.csv\.gz"):
        open_observations(table(FORMS["gzip"][:-12], "table.csv.gz"))


def test_one_column_a_station(table):
    path = table("date,KSEA (kt),007 (m/s)\n2020-01-01,10,1\n2020-01-02,,2\n")
    observed = open_observations(path, variable="gust")
    assert observed.name == "gust"
    np.testing.assert_array_equal(observed.sel(station="KSEA"), [10, np.nan])
    np.testing.assert_allclose(observed.sel(station="007"), np.array([1, 2]) * 3600 / 1852)
    farms = table("date,Wind Farm A,Wind Farm B\n2020-01-01,1,2\n")
    assert open_observations(farms, station="columns").sizes["station"] == 2


def test_columns_named_by_option(table):
    path = table("wann,ort,a,b\n2020-01-01,X,3,4\n2020-01-01,Y,-99,8\n")
    options = {"valid_time": "wann", "station": "ort", "units": "m/s"}
    np.testing.assert_array_equal(open_observations(path, variable="b", **options), [[4, 8]])
    np.testing.assert_array_equal(open_observations(path, variable="a,b", **options), [[5, np.nan]])


def test_quantities_and_units_by_row(table):
    rows = ["2020-01-01,ff,10,kt", "2020-01-01,t2m,280,K", "2020-01-02,ff,18.52,km/h"]
    path = table("\n".join(["time,parameter,value,unit", *rows]))
    np.testing.assert_allclose(open_observations(path, variable="ff"), [10, 10])
    with pytest.raises(InputError, match="ff, t2m"):
        open_observations(path)


def test_several_files_with_different_units(table, tmp_path):
    table("site,date,wind (m/s)\nA,2020-01-01,5\n", "a.csv")
    table("site,date,wind (km/h)\nB,2020-01-02,36\n", "b.csv")
    np.testing.assert_allclose(open_observations(tmp_path), [[5, np.nan], [np.nan, 10]])
    with pytest.raises(InputError, match="contradicts"):
        open_observations(tmp_path, units="m/s")


def test_sentinels_are_masked_or_left_to_count(table):
    path = table("date,wind (m/s)\n2020-01-01,-999\n2020-01-02,9999\n2020-01-03,calm\n")
    np.testing.assert_array_equal(open_observations(path), [np.nan, np.nan, 0])
    np.testing.assert_array_equal(read_observations(path), [-999, 9999, 0])
    assert open_observations(path).encoding["gridemos_sources"] == [str(path)]


def test_ensembles_long_and_wide_give_the_cube_back(table):
    cube = xr.DataArray(
        np.random.default_rng(0).gamma(2, 2, (3, 2, 4, 2)).round(2),
        coords={
            "init_time": pd.date_range("2020-01-01 12:00", periods=3),
            "lead (h)": [24, 48],
            "member": range(4),
            "station": ["007", "B"],
        },
        name="wind",
    )
    long = cube.to_dataframe().reset_index().sample(frac=1, random_state=0)
    wide = cube.to_series().unstack("member").add_prefix("m").assign(obs=1.0).reset_index()
    for frame in (long, wide):
        forecast = open_forecast(table(frame.to_csv(index=False)))
        np.testing.assert_array_equal(forecast, cube)
        np.testing.assert_array_equal(forecast.forecast_reference_time, cube.init_time)
        np.testing.assert_array_equal(forecast.forecast_period, pd.to_timedelta([1, 2], "D"))


def test_ensemble_tables_ask_for_what_they_lack(table):
    path = table("time,lead,gfs,eta,obs\n2020-01-03,48,1,2,3\n")
    options = {}
    for option, value in (("member", "gfs,eta"), ("valid_time", "time"), ("lead", "hours")):
        with pytest.raises(InputError, match=f"{option}="):
            open_forecast(path, **options)
        options[option] = value
    forecast = open_forecast(path, **options)
    assert forecast.realization.values.tolist() == ["gfs", "eta"]
    assert forecast.forecast_reference_time == dates("2020-01-01")


def test_the_published_files(shared):
    path = shared / "data/formats/dwd_hourly_wind.txt"
    observed = open_observations(path)
    reference = pd.read_csv(path, sep=";", skipinitialspace=True)
    np.testing.assert_array_equal(observed.sel(station="4177"), reference["F"])
    times = pd.to_datetime(reference["MESS_DATUM"].astype(str), format="%Y%m%d%H")
    np.testing.assert_array_equal(observed.time, times)
    assert observed.units == "m s-1"

    path = shared / "data/meps/observations.csv"
    reference = pd.read_csv(path, dtype={"station": str})
    expected = reference.pivot(index="time", columns="station", values="wind_speed")
    np.testing.assert_array_equal(read_observations(path), expected)


@pytest.mark.parametrize("columns", [["station"], ["year", "station"], ["time"]])
def test_partitioned_parquet_keeps_its_columns(table, tmp_path, columns):
    pytest.importorskip("pyarrow")
    frame = pd.read_csv(table(LONG), dtype={"station": str}, keep_default_na=False, na_values="")
    frame.assign(year=2019).to_parquet(tmp_path / "parts", partition_cols=columns)
    assert_is_long(open_observations(tmp_path / "parts"))
