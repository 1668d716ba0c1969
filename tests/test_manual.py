"""The code in the manual, the README and the examples runs."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import gridemos
from tests.manual_figures import FIGURES, ROOT, figures_of, pages_with_code, run


@pytest.mark.parametrize("page", pages_with_code(), ids=lambda page: page.name)
def test_the_code_of_a_page_runs_and_draws_its_figures(page):
    assert "gridemos" in run(page)
    assert [name for name in figures_of(page) if not Path(name).is_file()] == []


def test_every_stored_figure_is_drawn_by_a_page():
    drawn = {name for page in pages_with_code() for name in figures_of(page)}
    assert drawn == {path.name for path in FIGURES.iterdir()}


def test_the_notebook_runs():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "examples/stations.ipynb", as_version=4)
    nbclient.execute(notebook)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2


def test_the_grid_example_improves_on_the_raw_ensemble():
    example = runpy.run_path(str(ROOT / "examples/grid_cluster.py"))
    crps = example["main"](Path("output"), shape=(12, 16)).crps
    assert crps.sel(forecast="EMOS") < 0.9 * crps.sel(forecast="raw")


def public_callables():
    for name in gridemos.__all__:
        value = getattr(gridemos, name)
        if inspect.ismodule(value):
            yield from (getattr(value, each) for each in value.__all__)
        else:
            yield value
    for accessor in (xr.DataArray.emos, xr.Dataset.emos):
        yield from (getattr(accessor, name) for name in dir(accessor) if not name.startswith("_"))


def test_every_public_name_has_an_example():
    examples = doctest.DocTestParser().get_examples
    assert [each.__qualname__ for each in public_callables() if not examples(each.__doc__)] == []


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    names = {path.rpartition(".")[2] for path in listed}
    assert {*gridemos.__all__, *gridemos.datasets.__all__} - names == {"datasets"}


def test_the_distribution_that_contributors_are_shown_works():
    (block,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs/contributing.md").read_text(), re.S)
    namespace = {}
    exec(block, namespace)
    formulas, expected = namespace["FAMILY"].distribution, stats.gumbel_r(3.0, 2.0)
    x = np.array([-1.0, 3.0, 12.0])
    np.testing.assert_allclose(formulas.cdf(x, 3.0, 2.0), expected.cdf(x))
    np.testing.assert_allclose(formulas.log_pdf(x, 3.0, 2.0), expected.logpdf(x))
    np.testing.assert_allclose(formulas.std(3.0, 2.0), expected.std(), rtol=1e-6)
