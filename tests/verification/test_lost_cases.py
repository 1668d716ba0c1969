"""A forecast must not look better for failing when the weather is hard."""

import numpy as np
import pytest
import xarray as xr
from distributed import Client

from gridemos.errors import GridemosWarning
from gridemos.predict.parameters import Outcome
from gridemos.verification.comparisons.compare import compare
from gridemos.verification.scores import crps
from gridemos.verification.verify import verify
from tests.support import no_compute


def losing(prediction, lost, status=None):
    lost = lost.reset_coords(drop=True).broadcast_like(prediction.ln_sdlog)
    kept = prediction.where(~lost)
    return kept if status is None else kept.assign(status=(lost * status).astype("i1"))


def test_lost_cases_are_counted_by_reason_where_they_were_observed(drawn):
    prediction, ensemble, observed = drawn()
    young = losing(prediction, observed.time < observed.time[10], Outcome.TOO_FEW_CASES)
    gappy = ensemble.where(ensemble.time != ensemble.time[30])
    found = compare({"LN": young, "raw": gappy}, observed.where(observed.station != "s0"))
    assert found.lost_cases.values.tolist() == [40, 4]
    assert found.lost_cases_by_reason.sel(reason="too_few_cases").values.tolist() == [40, 0]
    assert "LN lost 40 observed cases (too few cases: 40)." in repr(found)
    assert "raw lost 4 observed cases (forecast missing: 4)." in repr(found)
    assert not found.losses_matter.any()


@pytest.mark.parametrize("how", ["blown up", "storms", "worst scores", "a third forecast"])
def test_losses_that_could_change_the_ranking_are_warned_of(drawn, how):
    prediction, ensemble, observed = drawn()
    forecasts = {"raw": ensemble}
    if how == "blown up":
        lossy = losing(prediction, observed == observed[3, 3], Outcome.IMPLAUSIBLE)
    elif how == "worst scores":
        errors = crps(prediction, observed)
        lossy = losing(prediction, errors > errors.quantile(0.9))
    else:
        lossy = losing(prediction, observed > 7)
    if how == "a third forecast":
        forecasts["sound"], lossy = prediction, lossy.assign(ln_meanlog=lossy.ln_meanlog + 1)
    with pytest.warns(GridemosWarning, match="LN lost .* could change the ranking"):
        found = compare(forecasts | {"LN": lossy}, observed)
    assert found.losses_matter.values.tolist() == [0] * len(forecasts) + [1]
    assert "could change the ranking" in repr(found)


def test_losses_at_random_are_stated_without_a_warning(drawn):
    prediction, ensemble, observed = drawn()
    for seed, share in enumerate([0.005, 0.01, 0.03, 0.1, 0.3]):
        lost = observed.copy(data=np.random.default_rng(seed).random(observed.shape) < share)
        found = compare({"raw": ensemble, "LN": losing(prediction, lost)}, observed, thresholds=[])
        assert found.lost_cases[1] == lost.sum()


def test_lazy_scores_warn_when_they_are_computed_even_on_a_cluster(drawn):
    prediction, _, observed = drawn()
    with no_compute():
        lazy = verify(losing(prediction, observed > 7).chunk(time=25), observed, keep="station")
    with pytest.warns(GridemosWarning, match="could flatter the scores"):
        lazy.crps.compute()
    options = {"n_workers": 1, "dashboard_address": "127.0.0.1:0", "protocol": "inproc://"}
    with Client(processes=False, **options), pytest.warns(GridemosWarning, match="could flatter"):
        assert lazy.compute().lost_cases.sum() == (observed > 7).sum()


def test_impossible_members_of_a_lazy_ensemble_are_counted(drawn):
    _, ensemble, observed = drawn()
    broken = ensemble.copy()
    broken[:, :, 0], broken[0, 0] = 400.0, 400.0
    with pytest.warns(GridemosWarning) as caught:
        found = verify(broken.chunk(time=30), observed).compute()
    assert any("Left out 308 member values" in str(each.message) for each in caught)
    assert found.lost_cases_by_reason.sel(reason="implausible") == found.losses_matter == 1


def test_runs_that_one_forecast_lacks_are_stated(drawn):
    prediction, ensemble, observed = drawn()
    found = compare({"raw": ensemble, "LN": prediction.drop_isel(time=[5, 9])}, observed)
    xr.testing.assert_equal(found.unmatched_runs.variable, xr.Variable("forecast", [2, 0]))
    assert "left unscored: 2" in repr(found)
