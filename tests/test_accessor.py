import inspect
import pickle

import pytest
import xarray as xr

import gridemos
from gridemos.accessor.shared import verbs

ENSEMBLE = xr.DataArray([1.0, 2.0], dims="member").emos
DISTRIBUTION = gridemos.distribution("tn", location=1.0, scale=1.0).emos


@pytest.mark.parametrize(
    ("own", "other", "words"),
    [(ENSEMBLE, DISTRIBUTION, "a DataArray"), (DISTRIBUTION, ENSEMBLE, "predictive distribution")],
)
def test_each_verb_of_the_other_accessor_says_what_it_needs(own, other, words):
    for name in set(verbs(own)) - set(verbs(other)):
        with pytest.raises(AttributeError, match=f"^{name} .*{words}"):
            getattr(other, name)


def test_a_misspelt_verb_is_corrected():
    with pytest.raises(AttributeError, match="Did you mean 'quantile'"):
        ENSEMBLE.quantiles(0.5)


@pytest.mark.parametrize("accessor", [ENSEMBLE, DISTRIBUTION])
def test_an_accessor_lists_its_verbs_with_readable_signatures(accessor):
    assert "exceedance, " in repr(pickle.loads(pickle.dumps(accessor)))
    for name in verbs(accessor):
        assert "numpy._typing" not in str(inspect.signature(getattr(accessor, name)))
