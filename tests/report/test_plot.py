import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

from gridemos.errors import InputError
from gridemos.forecast.products import median
from gridemos.predict.calibrate import calibrate
from gridemos.report import plot
from gridemos.verification.comparisons.compare import compare
from gridemos.verification.verify import verify


@pytest.fixture
def ax():
    return Figure().subplots()


def curves(ax):
    return [line.get_ydata() for line in ax.lines]


def test_matplotlib_is_imported_only_to_draw():
    code = "import sys, gridemos.report.page; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_histograms_show_the_shares(synthetic, studied, ax):
    scores = verify(*synthetic)
    assert plot.rank_histogram(scores, ax=ax) is ax
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], scores.rank_histogram)
    ax.clear()
    plot.pit_histogram(studied.sel(forecast="TN"), ax=ax)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], studied.pit_histogram[0])
    with pytest.raises(InputError, match="Select one first"):
        plot.pit_histogram(studied, ax=ax)
    with pytest.raises(InputError, match="pit_histogram"):
        plot.rank_histogram(studied.sel(forecast="TN"), ax=ax)


def test_curves_show_the_scores(studied, ax):
    expected = {
        plot.crps_by_window: studied.tuning_crps.min("tuning_threshold"),
        plot.crps_by_threshold: studied.tuning_crps.sel(tuning_model="tn-ln"),
        plot.score_by_lead: studied.crps_by_lead,
        plot.skill_by_threshold: studied.twcrpss_curve[1:],
    }
    for draw, values in expected.items():
        ax.clear()
        assert draw(studied, ax=ax) is ax
        np.testing.assert_allclose(curves(ax)[-len(values) :], values)


def test_reliability_diagram_keeps_names_as_text(synthetic, ax):
    forecast, observed = synthetic
    scores = compare({"_raw $\\x{$": forecast}, observed, thresholds=[5, 8])
    plot.reliability_diagram(scores, threshold=8, min_cases=1, ax=ax)
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_texts()[0].get_text() == r"_raw \$\x{\$"
    expected = scores.observed_frequency.sel(threshold=8)[0].dropna("probability_bin")
    np.testing.assert_allclose(curves(ax)[-1], expected)
    with pytest.raises(InputError, match="scores are for"):
        plot.reliability_diagram(scores, threshold=6, ax=ax)


def test_fan_chart_finds_the_site_in_the_members_and_observations(synthetic, ax):
    forecast, observed = synthetic
    site = calibrate(forecast, observed).isel(station=2, forecast_period=1)[
        {"forecast_reference_time": slice(40, 60)}
    ]
    plot.fan_chart(site, ensemble=forecast, observations=observed, ax=ax)
    middle, *members, dots = curves(ax)
    np.testing.assert_allclose(middle, median(site))
    np.testing.assert_allclose(np.transpose(members), forecast[40:60, 1, :, 2])
    np.testing.assert_allclose(dots, observed.isel(station=2).sel(time=ax.lines[0].get_xdata()))
    with pytest.raises(InputError, match="one site"):
        plot.fan_chart(forecast, ax=ax)


def test_maps_put_longitude_across(studied, ax):
    stations = studied.crps_by_location.sel(forecast="TN")
    dots = plot.score_map(stations, ax=ax).collections[0]
    np.testing.assert_allclose(dots.get_offsets(), np.c_[stations.longitude, stations.latitude])
    np.testing.assert_allclose(dots.get_array(), stations)
    grid = xr.DataArray([[1, 2], [3, 4], [5, -6]], {"lon": [0, 1, 2], "lat": [50, 51]}, name="bias")
    mesh = plot.score_map(grid, ax=Figure().subplots()).collections[0]
    np.testing.assert_array_equal(mesh.get_array(), grid.T)
    assert mesh.norm(0) == 0.5
    plain = plot.score_map(stations.reset_coords(drop=True), ax=Figure().subplots())
    np.testing.assert_allclose(curves(plain)[0], stations)


def test_one_bad_station_does_not_take_the_whole_scale(ax):
    crps = xr.DataArray(np.r_[np.linspace(0.5, 1.5, 99), 10].reshape(10, 10), name="crps")
    crps = crps.rename(dim_0="y", dim_1="x").assign_coords(y=range(10), x=range(10))
    mesh = plot.score_map(crps, ax=ax).collections[0]
    assert mesh.norm.vmax < 1.5
    assert mesh.colorbar.extend == "max"
    mesh = plot.score_map(crps, norm="log", ax=Figure().subplots()).collections[0]
    assert (mesh.norm.vmax, mesh.colorbar.extend) == (10, "neither")


@pytest.mark.parametrize("days", [2, 5, 9, 12, 20, 40])
def test_dates_of_a_fan_chart_do_not_collide(synthetic, ax, days):
    site = synthetic[0].isel(station=0, forecast_period=0)[60 - days // 2 :][:days]
    plot.fan_chart(site, ax=ax).figure.draw_without_rendering()
    boxes = [label.get_window_extent().padded(4) for label in ax.get_xticklabels()]
    assert len(boxes) > 1
    assert not any(left.overlaps(right) for left, right in pairwise(boxes))


def test_diagnostic_pictures_show_their_scores(synthetic, studied, ax):
    first = studied.isel(percentile=0)
    expected = {
        plot.economic_value: first.economic_value,
        plot.roc_curve: np.pad(first.hit_rate, ((0, 0), (0, 1))),
        plot.score_by_group: studied.crps_by_season,
    }
    for draw, values in expected.items():
        ax.clear()
        assert draw(studied, ax=ax) is ax
        np.testing.assert_allclose(curves(ax)[-len(values) :], values)
    for scores, score in ((studied, "crps"), (first, "brier_score")):
        ax.clear()
        bars = [bar.get_width() for bar in plot.decomposition(scores, score, ax=ax).patches]
        np.testing.assert_allclose(np.reshape(bars, (2, -1)).sum(axis=0), scores[score])
    ax.clear()
    by_site = verify(*synthetic, keep="location")
    np.testing.assert_allclose(curves(plot.spread_and_error(by_site, ax=ax))[0], by_site.spread)
    with pytest.raises(InputError, match="Select one first"):
        plot.roc_curve(by_site, ax=ax)
