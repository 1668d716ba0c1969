import csv

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridemos
from gridemos.errors import InputError
from tests.support import no_compute

RUN, LEAD = "forecast_reference_time", "forecast_period"
both_formats = pytest.mark.parametrize("suffix", [".csv", ".parquet"])


@pytest.fixture(scope="module")
def calibrated():
    forecast, observations = gridemos.datasets.synthetic_stations(stations=3, days=24, members=5)
    return forecast, observations, forecast.emos.calibrate(observations, window=15)


def written(obj, path):
    gridemos.write(obj, path)
    assert list(path.parent.iterdir()) == [path]
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    table = pd.read_csv(path)
    return table.astype({name: "M8[ns]" for name in table if name.endswith("_time")})


@both_formats
def test_one_product_has_a_row_for_each_value(tmp_path, calibrated, suffix):
    quantiles = calibrated[2].emos.quantile([0.1, 0.9])
    table = written(quantiles.chunk({RUN: 7}), tmp_path / f"out{suffix}")
    expected = quantiles.to_dataframe().reset_index()
    for name in ("quantile", RUN, "station", "latitude", quantiles.name):
        pd.testing.assert_series_equal(table[name].astype(expected[name].dtype), expected[name])
    np.testing.assert_array_equal(table[f"{LEAD}_hours"], expected[LEAD] / pd.Timedelta("1h"))
    np.testing.assert_array_equal(table["valid_time"], expected[RUN] + expected[LEAD])
    assert set(table["units"]) == {"m s-1"}


@both_formats
def test_several_products_have_a_row_for_each_case(tmp_path, calibrated, suffix):
    prediction = calibrated[2]
    products = {"q": prediction.emos.quantile([0.1, 0.9]), "p": prediction.emos.exceedance([5])}
    table = written(
        xr.Dataset(products | {"status": prediction["status"]}), tmp_path / f"a{suffix}"
    )
    np.testing.assert_allclose(table["q_quantile_0.9"], products["q"][1].values.ravel())
    np.testing.assert_allclose(table["p_threshold_5"], products["p"].values.ravel())
    assert (table["status"].iloc[0], table["status"].iloc[-1]) == ("too_few_cases", "predicted")


@both_formats
def test_scores_have_a_row_for_each_crps(tmp_path, calibrated, suffix):
    forecast, observations, prediction = calibrated
    forecasts = {"raw": forecast, "tn": prediction}
    scores = gridemos.compare(forecasts, observations, thresholds=[6, 8], keep="lead")
    table = written(scores, tmp_path / f"out{suffix}")
    assert table["forecast"].tolist() == ["raw", "raw", "tn", "tn"]
    assert table[f"{LEAD}_hours"].tolist() == [24, 48] * 2
    assert table["cases"].tolist() == scores["cases"].values.tolist() * 2
    np.testing.assert_allclose(table["crps"], scores["crps"].values.ravel())
    np.testing.assert_allclose(table["twcrps_threshold_8"], scores["twcrps"][..., 1].values.ravel())


def test_a_single_score_is_one_row(tmp_path, calibrated):
    scores = calibrated[2].emos.verify(calibrated[1])
    assert written(scores, tmp_path / "out.csv")["crps"].tolist() == pytest.approx(
        [scores["crps"].item()]
    )


def test_members_in_a_csv_can_be_read_again(tmp_path, calibrated):
    forecast = calibrated[0][:3]
    gridemos.write(forecast, tmp_path / "out.csv")
    opened = gridemos.open_forecast(tmp_path / "out.csv", variable="wind_speed")
    np.testing.assert_allclose(
        opened.emos.mean().values.ravel(), forecast.emos.mean().values.ravel(), 1e-6
    )
    with pytest.raises(InputError, match="is a table"):
        gridemos.open_result(tmp_path / "out.csv")


TEXT = ["=1+1", "+41", "-x", "@A1", " =1", "\tx", "a;=1", 'a,"b"\r=1', "Zürich", "007", "a-b"]


@pytest.mark.parametrize("kind", [str, object, bytes])
def test_text_stays_text_in_a_spreadsheet(tmp_path, kind):
    labels = np.array([text.encode() for text in TEXT] if kind is bytes else TEXT, kind)
    values = xr.DataArray(
        np.full(len(TEXT), -1.5), {"@id": labels}, name="=v", attrs={"units": "-"}
    )
    gridemos.write(values, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with open(tmp_path / "out.csv", newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header[:2] == ["'@id", "'=v"]
    assert [row[0] for row in rows] == [f"'{text}" for text in TEXT[:6]] + ["a;'=1", *TEXT[7:]]
    assert {row[1] for row in rows} == {"-1.5"}
    assert not any(cell.startswith("-") for row in rows for cell in row[2:])

    gridemos.write(values, tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet")["@id"].tolist() == TEXT


def test_other_calendars_gaps_and_mixed_units(tmp_path):
    times = xr.date_range("2024-02-30", periods=2, calendar="360_day", use_cftime=True)
    fields = {"a": ("time", [1, np.nan], {"units": "K"}), "b": ("time", [2, 3], {"units": "m"})}
    note = {"note": ("time", np.array([None, "x"], object))}
    gridemos.write(xr.Dataset(fields, {"time": times} | note), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "time,note,a,b,a_units,b_units",
        "2024-02-30 00:00:00,,1.0,2,K,m",
        "2024-03-01 00:00:00,x,,3,K,m",
    ]


def test_a_huge_table_is_refused_at_once(tmp_path):
    with no_compute(), pytest.raises(InputError, match="1,000,000,000 rows"):
        gridemos.write(xr.DataArray(da.zeros((1000,) * 3)), tmp_path / "out.csv")
    assert not list(tmp_path.iterdir())
