import re
import shlex
import sys
from pathlib import Path

import pytest
import xarray as xr

from gridemos import compare, distribution, open_result, write


def test_verify_prints_and_writes_the_scores(command, pair, stations):
    forecast, observed = stations
    command(f"calibrate {pair} -o p.nc")
    for half, runs in enumerate((slice(20), slice(20, None))):
        write(forecast[runs], f"half{half}.nc")
    said = command("verify TN=p.nc half0.nc half1.nc --obs obs.nc --thresholds 8 -o v.nc")
    forecasts = {"TN": forecast.emos.calibrate(observed), "raw": forecast}
    expected = compare(forecasts, observed, reference="raw", thresholds=[8])
    assert str(expected) in said.out
    assert open_result("v.nc").crps.values == pytest.approx(expected.crps.values)

    crps = float(forecast.emos.crps(observed).mean())
    assert re.search(rf"24h +{crps:.3f}", command(f"verify {pair} --keep lead").out)
    assert "several forecasts" in command(f"verify {pair} --reference raw", status=1).err


def test_verify_without_a_case_fails(command, pair, stations):
    write(stations[1].copy(data=stations[1].values * float("nan")), "none.nc")
    assert "No case" in command("verify fc.nc --obs none.nc --thresholds 8", status=3).err


def test_tune_prints_a_command_that_runs(command, pair, stations):
    said = command(f"tune {pair} --windows 15,25 --search half-life=none,9 --variable wind_speed")
    best = (
        stations[0].emos.tune(stations[1], windows=[15, 25], search={"half_life": [None, 9]}).best
    )
    (line,) = re.findall(r"gridemos (calibrate .*)", said.out)
    assert "--variable wind_speed" in line
    command("", *shlex.split(line))
    attrs = open_result("pred.nc").attrs
    assert {name: attrs.get(name) for name in best} == best


def test_study_keeps_an_existing_report(command, pair):
    Path("report.html").write_text("mine")
    assert "--overwrite" in command(f"study {pair} -o .", status=1).err
    assert Path("report.html").read_text() == "mine"


def test_demo_needs_no_plots_and_replaces_only_its_own_files(command, monkeypatch):
    for name in ["matplotlib", *(name for name in sys.modules if name.startswith("matplotlib."))]:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setattr("gridemos.cli.commands.demo._STATIONS", 3)
    said = command("demo")
    crps = dict(re.findall(r"^(calibrated|raw) +([\d.]+)", said.out, re.MULTILINE))
    assert float(crps["calibrated"]) < float(crps["raw"])
    assert "gridemos[plot]" in said.err
    report = Path("gridemos-demo/report.html")
    assert said.out.rstrip().endswith(report.resolve().as_uri())
    assert "Recommendation" in report.read_text()

    Path("gridemos-demo/notes.txt").write_text("mine")
    assert command("demo").out == said.out
    report.write_text("mine")
    assert "report.html" in command("demo", status=1).err
    assert report.read_text() == Path("gridemos-demo/notes.txt").read_text() == "mine"


def test_verify_groups_and_scores_members_jointly(command, pair, stations):
    forecast, observed = stations
    Path("regions.csv").write_text(
        "station,region\n"
        + "".join(f"{s},{'ab'[i % 2]}\n" for i, s in enumerate(forecast.station.values))
    )
    said = command(
        f"verify {pair} --by region=regions.csv --joint run --obs-resolution 1kt -o v.nc"
    )
    expected = forecast.isel(station=[0, 2]).emos.verify(
        observed, joint="run", obs_resolution="1 kt"
    )
    assert open_result("v.nc").energy_score[0] == pytest.approx(float(expected.energy_score))
    assert "Variogram" in said.out
    assert "DJF" in command(f"verify {pair} --by season").out
    assert "--weights area needs a grid" in command(f"verify {pair} --weights area", status=1).err


def test_verify_says_what_was_masked_and_lost(command, pair, stations):
    forecast = stations[0]
    write(forecast.where(forecast.realization > 1, 400.0), "broken.nc")
    command(f"calibrate {pair} -o p.nc")
    said = command("verify p.nc broken.nc --obs obs.nc").out
    assert re.search(r"members +320 of 800 values masked", said)
    assert re.search(r"p lost \d+ observed cases \(too few cases", said)


def test_products_carry_the_status_and_take_a_distribution_of_ones_own(command, pair, stations):
    command(f"calibrate {pair} -o p.nc")
    command("products p.nc --exceedance 8 --members fc.nc --status -o made")
    for name in ("exceedance", "members"):
        made = xr.load_dataset(f"made/{name}.nc")
        assert made.status.variable.broadcast_equals(xr.load_dataset("p.nc").status.variable)
    command("verify made/members.nc --obs obs.nc")

    write(distribution("normal", location=stations[1], scale=2.0), "own.nc")
    assert "normal_location" in command("inspect own.nc").out
    command("products own.nc --std -o std.nc")
    assert xr.load_dataarray("std.nc").max() == 2
    assert "no status" in command("products own.nc --status -o s.nc", status=1).err
