import json
import re
import shlex
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

from gridemos.cli.parser import parse
from gridemos.errors import InputError
from gridemos.io.results import open_result
from gridemos.io.write import write
from gridemos.report import figures
from gridemos.report.page import write_report
from gridemos.report.recommendation import recommend

HOSTILE = '<script>alert("x")</script> $\\nonsense{$ &amp;'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_page_of_a_stored_study_is_self_contained_and_keeps_names_as_text(studied, tmp_path):
    study = studied.copy(deep=True).assign_attrs(forecast_long_name=HOSTILE)
    write(study, tmp_path / "study.nc")
    stored = open_result(tmp_path / "study.nc")
    for variable in stored.variables.values():
        if variable.attrs.get("units") == "m s-1":
            variable.attrs["units"] = HOSTILE
    write_report(stored, tmp_path / "report.html", command="gridemos calibrate <runs>")
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags
    assert f"Calibration study: {HOSTILE}" in page.text
    assert "gridemos calibrate <runs>" in page.text
    assert len(page.links) == 13
    assert all(link.startswith("data:image/png") for link in page.links)
    assert page.tags.index("section") < page.tags.index("table")
    assert f"{float(studied.crps[0]):.3f}" in page.text
    assert "Selection and verification were apart" in page.text


def test_without_matplotlib_the_tables_are_written(studied, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    write_report(studied, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "gridemos[plot]" in page.text
    assert (page.tags.count("table"), page.links) == (8, [])
    with pytest.raises(InputError, match="overwrite=True"):
        write_report(studied, tmp_path / "report.html")
    with pytest.raises(InputError, match="html"):
        write_report(studied, tmp_path / "forecast.nc", overwrite=True)


def test_the_call_and_the_command_hold_every_setting(studied):
    settings = (
        '{"model": "tn-ln", "window": 30, "threshold": 5.7, "site_bias": true, '
        '"half_life": null, "shape_bounds": [-0.2, 0.3]}'
    )
    verdict = recommend(studied.assign_attrs(best_settings=settings, recommended="TN-LN"))
    assert verdict.headline == "Use TN-LN with a 30-day window, switching at 5.7 m s-1."
    assert verdict.call == (
        'forecast.emos.calibrate(observations, model="tn-ln", window=30, threshold=5.7, '
        "site_bias=True, half_life=None, shape_bounds=[-0.2, 0.3])"
    )
    assert verdict.command == (
        "gridemos calibrate FORECAST --obs OBS -o OUT --model tn-ln --window 30 --threshold 5.7 "
        "--site-bias --half-life none --shape-bounds -0.2,0.3"
    )


@pytest.mark.parametrize(
    ("lower", "upper", "words"),
    [
        (0.1, 0.2, "is better than TN-LN, Ensemble and Climatology"),
        (-0.1, 0.2, "not distinguishable from TN-LN, Ensemble and Climatology"),
        (-0.2, -0.1, "TN-LN, Ensemble and Climatology did better"),
        (np.nan, np.nan, "nothing can be said"),
    ],
)
def test_the_verdict_follows_the_intervals(studied, lower, upper, words):
    study = studied.copy(deep=True).assign_attrs(recommended="TN")
    study.crps_difference_lower[:], study.crps_difference_upper[:] = lower, upper
    assert words in str(recommend(study))


def test_the_command_keeps_what_overrides_a_preset(studied):
    settings = {"preset": "recommended", "window": 30, "site_bias": False, "half_life": None}
    settings |= {"predictors": None, "threshold": None, "shrink_to": None, "pool_labels": None}
    settings |= {"score": None, "min_cases": None, "pool_size": None}
    command = recommend(studied.assign_attrs(best_settings=json.dumps(settings))).command
    given = parse(shlex.split(command)[1:])[1]
    assert {name: given[name] for name in settings} == settings | {"predictors": []}


@pytest.mark.parametrize("ratio", [0.9, 1.1])
def test_a_winner_that_loses_to_the_raw_ensemble_is_doubted(studied, ratio):
    study = studied.copy(deep=True)
    study.crps.loc[study.attrs["recommended"]] = ratio * study.crps.sel(forecast="Ensemble").item()
    assert ("did not improve" in " ".join(recommend(study).cautions)) == (ratio > 1)


@pytest.mark.parametrize(("threshold", "ends"), [(5, ["lowest"]), (7, []), (9, ["highest"])])
def test_a_threshold_at_the_end_of_those_tried_is_doubted(studied, threshold, ends):
    study = studied.reindex(tuning_threshold=[5.0, 7.0, 9.0])
    study = study.assign_attrs(best_settings=json.dumps({"window": 20, "threshold": threshold}))
    assert re.findall(r"threshold is the (\w+)", str(recommend(study))) == ends


def test_a_single_window_gets_no_curve(studied):
    assert "against the training window" in figures.tuning(studied)[0]
    (by_threshold,) = figures.tuning(studied.isel(tuning_window=[0]))
    assert "against the switching threshold" in by_threshold
