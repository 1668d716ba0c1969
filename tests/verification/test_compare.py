import pickle

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import signal

from gridemos.datasets import synthetic_stations
from gridemos.errors import GridemosWarning, InputError
from gridemos.forecast.predictive import distribution
from gridemos.io.results import open_result
from gridemos.io.write import write
from gridemos.verification.comparisons.compare import compare
from gridemos.verification.scores import crps
from gridemos.verification.summaries.significance import mean_difference
from gridemos.verification.verify import verify
from tests.cubes import synthetic_grid
from tests.support import no_compute


def test_only_common_cases_are_scored(drawn):
    prediction, ensemble, observed = drawn()
    shuffled = ensemble.isel(time=slice(None, 4, -1), station=[3, 1, 0, 2, 4])
    gappy = prediction.isel(time=slice(50)).where(prediction.station != "s2")
    result = compare({"LN": gappy, "raw": shuffled}, observed, thresholds=[5], reference="raw")
    common = {"time": slice(5, 50), "station": [0, 1, 3, 4]}
    assert result.cases == 45 * 4
    for name, forecast in (("LN", prediction), ("raw", ensemble)):
        alone = verify(forecast.isel(common), observed, thresholds=[5], coverage=0.8)
        for score in ("crps", "twcrps", "mae", "coverage", "ks_statistic"):
            np.testing.assert_allclose(result[score].sel(forecast=name), alone[score])
    np.testing.assert_allclose(result.crpss, 1 - result.crps / result.crps[1])
    np.testing.assert_allclose(result.twcrpss[0], 1 - result.twcrps[0] / result.twcrps[1])
    assert result.twcrpss_curve.shape == (2, 8)


@pytest.mark.parametrize("order", [1, -1])
def test_a_station_that_one_forecast_lacks_is_left_out_with_a_warning(drawn, order):
    prediction, ensemble, observed = drawn()
    forecasts = [("LN", prediction), ("raw", ensemble.drop_sel(station="s0"))]
    with pytest.warns(GridemosWarning, match="s0"):
        result = compare(dict(forecasts[::order]), observed)
    assert result.cases == 60 * 4


def test_levels_and_grid_points_that_the_first_forecast_lacks_are_counted(drawn):
    _, ensemble, observed = drawn()
    heights = ensemble.expand_dims(height=[10, 50, 100])
    with pytest.warns(GridemosWarning, match=r"'b' has levels \(2\)"):
        compare({"a": heights.sel(height=10), "b": heights}, observed)
    grid, analysis = synthetic_grid(days=3)
    with pytest.warns(GridemosWarning, match="'b' has grid points"):
        compare({"a": grid.isel(latitude=0, longitude=0), "b": grid}, analysis)


def test_forecasts_are_matched_by_their_times_whatever_they_call_them():
    ensemble, observed = synthetic_stations(stations=2, days=30, leads=(24, 48, 72))
    renamed = ensemble.isel(forecast_period=[2, 1]).rename(
        forecast_reference_time="init", forecast_period="step"
    )
    one_lead = ensemble.isel(forecast_period=1)
    for forecasts in ([ensemble, renamed, one_lead], [one_lead, renamed]):
        with pytest.warns(GridemosWarning, match=r"has leads \((24h, )?72h\) that another") as said:
            result = compare(dict(zip("abc", forecasts, strict=False)), observed)
        assert len(said) == len(forecasts) - 1
        np.testing.assert_allclose(result.crps, crps(one_lead, observed).mean())
    with pytest.raises(InputError, match="no lead in common"):
        compare({"a": one_lead, "b": ensemble.isel(forecast_period=0)}, observed)
    with pytest.raises(InputError, match="no run in common"):
        compare({"a": ensemble[:10], "b": ensemble[10:]}, observed)


def test_scores_are_in_the_units_of_the_first_forecast(drawn):
    prediction, _, observed = drawn()
    meanlog, sdlog = prediction.ln_meanlog + np.log(3.6), prediction.ln_sdlog
    other = distribution("ln", units="km h-1", meanlog=meanlog, sdlog=sdlog)
    result = compare({"m/s": prediction, "km/h": other}, observed)
    for score in ("crps", "twcrps", "twcrps_curve", "rmse", "width", "coverage", "brier_score"):
        np.testing.assert_allclose(result[score][1], result[score][0], rtol=1e-9)
    np.testing.assert_allclose(result.crps_difference_upper, 0, atol=1e-12)


def test_thresholds_follow_an_offset_in_units(drawn):
    _, ensemble, observed = (each.assign_attrs(units="degC") for each in drawn())
    celsius, observed = ensemble.rename("t"), observed.rename("t")
    kelvin = (celsius + 273.15).assign_attrs(units="K")
    result = compare({"C": celsius, "K": kelvin}, observed, thresholds=[5])
    np.testing.assert_allclose(result.twcrps[1], result.twcrps[0])
    assert "negative_probability" not in result


@pytest.mark.parametrize("keep", [(), "station"])
def test_dask_is_lazy_and_gives_the_same(drawn, keep):
    prediction, ensemble, observed = drawn()
    with no_compute():
        forecasts = {"LN": prediction.chunk(time=25), "raw": ensemble[3:].chunk(station=3)}
        lazy = compare(forecasts, observed, keep=keep)
        assert "compute()" in repr(lazy)
    expected = compare({"LN": prediction, "raw": ensemble[3:]}, observed, keep=keep)
    xr.testing.assert_allclose(dask.compute(lazy)[0].crpss, expected.crpss, rtol=1e-9)
    computed = lazy.compute()
    xr.testing.assert_allclose(computed, expected, rtol=1e-9, atol=1e-12)
    assert repr(computed) == repr(expected)


def test_it_prints_as_a_table_and_stays_a_dataset(drawn, tmp_path):
    prediction, ensemble, observed = drawn()
    result = compare({"<b>LN": prediction, "raw": ensemble}, observed, thresholds=[5, 7.5])
    header, first = repr(result).splitlines()[:2]
    assert header.split()[:7] == ["CRPS", "twCRPS", "5", "twCRPS", "7.5", "MAE", "RMSE"]
    assert first.split()[0] == "<b>LN"
    assert float(first.split()[1]) == pytest.approx(float(result.crps[0]), abs=1e-4)
    assert "<table" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert "Dimensions" in repr(result[["crps"]])
    assert "twCRPS 5" in repr(result.sel(threshold=5))
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    write(result, tmp_path / "table.nc")
    np.testing.assert_allclose(open_result(tmp_path / "table.nc").twcrpss, result.twcrpss)


def test_close_thresholds_keep_a_column_each(drawn):
    _, ensemble, observed = drawn()
    header = repr(compare({"raw": ensemble}, observed, thresholds=[5.00001, 5.00002]))
    assert "twCRPS 5.00001 twCRPS 5.00002" in header


def test_intervals_are_those_of_the_daily_differences(drawn):
    prediction, ensemble, observed = drawn()
    result = compare({"LN": prediction, "raw": ensemble}, observed, confidence=0.9)
    daily = (crps(ensemble, observed) - crps(prediction, observed)).sum("station").values[None]
    expected = mean_difference(daily, np.full(daily.shape, 5.0), 0.9)
    for part in ("lower", "upper", "p_value"):
        assert result[f"crps_difference_{part}"][1] == pytest.approx(getattr(expected, part)[0])
    assert result.crps_difference[1] == pytest.approx(expected.mean[0])
    short = compare({"LN": prediction, "raw": ensemble[:11]}, observed)
    assert short.crps_difference_lower.isnull().all()


@pytest.mark.parametrize(("days", "correlation"), [(30, 0.0), (30, 0.5), (365, 0.5), (365, 0.7)])
def test_intervals_cover_the_truth_on_autocorrelated_series(days, correlation):
    rng = np.random.default_rng(days)
    noise = signal.lfilter([1], [1, -correlation], rng.normal(size=(3000, days + 50)))[:, 50:]
    weights = rng.integers(0, 20, noise.shape).astype(float)
    found = mean_difference((noise + 0.3) * weights, weights, 0.95)
    covered = (found.lower < 0.3) & (found.upper > 0.3)
    assert 0.925 < covered.mean() < 0.965
    np.testing.assert_array_equal(found.p_value < 0.05, (found.lower > 0) | (found.upper < 0))


def test_bad_arguments_are_refused(drawn):
    prediction, ensemble, observed = drawn()
    with pytest.raises(InputError, match="by name"):
        compare([prediction, ensemble], observed)
    with pytest.raises(InputError, match="Choose one of"):
        compare({"LN": prediction}, observed, reference="raw")
    with pytest.raises(InputError, match="is a ndarray"):
        compare({"LN": prediction, "raw": ensemble.values}, observed)


def test_a_misspelt_option_is_refused(drawn):
    _, ensemble, observed = drawn()
    with pytest.raises(TypeError, match="Did you mean 'thresholds'"):
        compare({"raw": ensemble}, observed, threshold=5)
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        ensemble.emos.verify(observed, weight="area")
