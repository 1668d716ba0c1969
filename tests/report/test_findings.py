import re

import numpy as np
import pytest

from gridemos.datasets import synthetic_stations
from gridemos.report.findings import findings
from gridemos.report.page import write_report
from gridemos.report.recommendation import recommend
from gridemos.report.study_tables import scorecard
from gridemos.tuning.study import study
from gridemos.verification.comparisons.compare import compare

OPTIONS = {"models": ["tn"], "windows": [120]}


@pytest.fixture(scope="module")
def archive():
    return synthetic_stations(stations=6, days=330, leads=[24, 48])


def test_the_scorecard_is_the_comparison_by_lead_and_season(archive):
    forecast, observed = archive
    result = study(forecast, observed, verification=("2024-05", None), **OPTIONS)
    later = forecast.sel(forecast_reference_time=slice("2024-05", None))
    both = {"raw": later, "TN": forecast.emos.calibrate(observed, window=120)}
    expected = compare(both, observed, keep="lead", by="season").sel(forecast="TN")
    card = scorecard(result, "Ensemble")
    assert list(card) == ["MAM", "JJA", "SON", "All"]
    cells = card.iloc[:2, :3]
    skill = cells.map(lambda cell: float(cell.split()[0]))
    np.testing.assert_allclose(skill, 100 * expected.crpss, atol=0.051)
    np.testing.assert_array_equal(cells.map(lambda c: "▲" in c), expected.crps_difference_upper < 0)


def test_a_season_of_a_few_days_is_blank(archive):
    result = study(*archive, verification=("2024-05-28", "2024-07-31"), **OPTIONS)
    card = scorecard(result, "Ensemble")
    assert (card["MAM"] == "").all()
    assert (card[["JJA", "All"]] != "").all(axis=None)


def test_the_scores_that_decide_on_auto_are_shown(archive):
    forecast, observed = archive[0][:60], archive[1]
    result = study(forecast, observed, models=["tn", "auto"], windows=[20])
    both = {
        "TN": forecast.emos.calibrate(observed, window=20),
        "Auto": forecast.emos.calibrate(observed, preset="auto"),
    }
    expected = compare(both, observed).crps
    np.testing.assert_allclose(result.selection_crps.dropna("forecast"), expected, rtol=1e-6)
    (said,) = (each for each in recommend(result).findings if "selection runs" in each)
    shown = re.findall(r"([\d.]+) m s-1 for (\w+)", said)
    assert {name: float(crps) for crps, name in shown} == pytest.approx(
        expected.to_series().to_dict(), abs=1e-3
    )


def test_a_change_that_training_cannot_follow_is_named_with_its_season(archive):
    forecast, observed = archive
    assert not any("too low in September" in each for each in findings(study(*archive, **OPTIONS)))
    windier = observed.copy(data=observed + 3 * (observed.time >= np.datetime64("2024-09-01")))
    said = " ".join(findings(study(forecast, windier, **OPTIONS)))
    assert "Its mean is too low overall" in said
    assert "in September to November (by" in said
    assert "too narrow" in said
    assert "too high" not in said


def test_a_study_stored_without_the_newer_scores_still_gives_a_page(studied, tmp_path):
    newer = ("season", "roc_", "spread", "crps_reliability", "lost_", "losses", "_lower_by")
    older = studied.drop_vars([name for name in studied.variables if any(n in name for n in newer)])
    write_report(older, tmp_path / "report.html")
    assert "Scorecard" not in (tmp_path / "report.html").read_text(encoding="utf-8")
