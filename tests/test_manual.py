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

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page):
    namespace = {}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), namespace)
    assert "gridemos" in namespace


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


def test_the_distribution_that_contributors_are_shown_works():
    (block,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs/contributing.md").read_text(), re.S)
    namespace = {}
    exec(block, namespace)
    formulas, expected = namespace["FAMILY"].distribution, stats.gumbel_r(3.0, 2.0)
    x = np.array([-1.0, 3.0, 12.0])
    np.testing.assert_allclose(formulas.cdf(x, 3.0, 2.0), expected.cdf(x))
    np.testing.assert_allclose(formulas.log_pdf(x, 3.0, 2.0), expected.logpdf(x))
    np.testing.assert_allclose(formulas.std(3.0, 2.0), expected.std(), rtol=1e-6)
