"""Fits on real ensembles, against SciPy's optimum and R ensembleMOS."""

import pandas as pd
import pytest

RUN, LEAD = "forecast_reference_time", "forecast_period"


@pytest.mark.parametrize("model", ["tn", "ln"])
def test_gefs_windows_reach_the_best_known_score(gefs, shared, model):
    fc, obs = gefs
    reference = pd.read_csv(
        shared / "reference/gefs_24h_windows.csv", index_col=0, parse_dates=True
    )
    coefs = fc.sel({LEAD: 24}).emos.fit(obs, model=model).sel({RUN: reference.index})
    assert coefs[f"{model}_training_cases"].values.tolist() == reference.training_cases.tolist()
    score = coefs[f"{model}_training_score"].values
    assert (score <= reference[f"{model}_best"] * (1 + 1e-4)).mean() >= 0.99
    assert score.mean() <= reference[f"{model}_ensemblemos"].mean()


@pytest.mark.parametrize("model", ["tn", "ln", "gev", "tn-ln", "tn-gev"])
def test_every_model_beats_the_raw_gefs_at_every_lead(gefs, model):
    fc, obs = gefs
    pred = fc.emos.calibrate(obs, model=model, threshold=2.5 if "-" in model else None)
    crps = pred.emos.crps(obs)
    assert crps.notnull().mean() > 0.9
    assert (crps.mean(RUN) < fc.emos.crps(obs).where(crps.notnull()).mean(RUN)).all()


@pytest.mark.parametrize(("model", "ensemble_mos"), [("tn", 0.958874), ("ln", 0.962175)])
def test_uwme_with_distinct_members_is_no_worse_than_ensemblemos(uwme, model, ensemble_mos):
    fc, obs = uwme
    coefs = fc.emos.fit(obs, model=model, window=None, pooling="regional", groups="distinct")
    assert coefs[f"{model}_training_cases"] == 62
    assert round(coefs[f"{model}_training_score"].item(), 6) <= ensemble_mos
    assert coefs.group.values.tolist() == fc.member.values.tolist()


def test_uwme_temperature_gives_the_reference_scores(uwme_temperature):
    fc, obs = uwme_temperature
    local = fc.emos.calibrate(obs, model="normal", min_cases=20).emos.crps(obs)
    cases = local.notnull() & (local.time >= pd.Timestamp("2004-02-02"))
    assert cases.sum() == 12456

    def score(**options):
        crps = fc.emos.calibrate(obs, model="normal", **options).emos.crps(obs)
        assert crps.notnull().where(cases, True).all()
        return crps.where(cases).mean().item()

    assert score() == pytest.approx(1.555, rel=0.01)
    assert score(pooling="regional") == pytest.approx(1.768, rel=0.01)
    assert score(pooling="regional", site_bias=True) == pytest.approx(1.491, rel=0.01)
    assert score(pooling="clusters", site_bias=True, half_life=15) <= 1.48
    assert score(preset="recommended") < score()


def test_the_preset_beats_the_default_on_the_later_gefs_runs(gefs):
    fc, obs = gefs
    later = {"runs": slice("2019-07-01", None)}
    preset = fc.emos.calibrate(obs, preset="recommended", **later).sel({LEAD: slice(6, None)})
    default = fc.emos.calibrate(obs, **later).sel({LEAD: slice(6, None)}).emos.crps(obs)
    crps = preset.emos.crps(obs)
    assert (crps.notnull() == default.notnull()).all()
    assert crps.mean() <= 0.97 * default.mean()
    assert (crps.mean(RUN) < default.mean(RUN)).all()
    pit = preset.emos.pit(obs)
    assert 0.77 <= ((pit > 0.1) & (pit < 0.9)).sum() / pit.count() <= 0.83


LOST = pytest.mark.xfail(
    reason="0.676 against 0.668: the fallback saves the default six blow-ups", strict=True
)


@pytest.mark.parametrize(
    "first", ["2019-07-01", pytest.param("2019-10-01", marks=LOST), "2020-01-01", "2020-04-01"]
)
def test_the_preset_does_not_lose_on_seven_weeks(gefs, first):
    fc, obs = gefs
    fc = fc.sel({RUN: slice(first, pd.Timestamp(first) + pd.Timedelta(days=49))})
    preset, default = (
        fc.emos.calibrate(obs, preset=preset).emos.crps(obs) for preset in ("recommended", None)
    )
    assert (preset.notnull() == default.notnull()).all()
    assert preset.mean() < default.mean()
