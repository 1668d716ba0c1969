"""Runs the code of the manual's pages.

``python -m tests.manual_figures [PAGE ...]`` renews their figures.
A page that shows ``figures/NAME.png`` must save ``NAME.png`` in its own code.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"
_CODE = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
_FIGURE = re.compile(r"\]\(figures/([\w-]+\.png)\)")


def pages_with_code():
    pages = (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    return [page for page in pages if _CODE.search(page.read_text("utf-8"))]


def figures_of(page):
    return _FIGURE.findall(page.read_text("utf-8"))


def run(page):
    """Run all Python blocks of a page in the current folder, and return the names they define."""
    namespace = {}
    try:
        for block in _CODE.findall(page.read_text("utf-8")):
            exec(compile(block, page.name, "exec"), namespace)
    finally:
        plt.close("all")
    return namespace


def renew_figures(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run(page)
        for name in figures_of(page):
            # A palette makes the file much smaller.
            with Image.open(name) as picture:
                few_colours = picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
            few_colours.save(FIGURES / name, optimize=True)
            print(f"wrote {FIGURES / name}")


if __name__ == "__main__":
    mpl.use("Agg")
    FIGURES.mkdir(exist_ok=True)
    for each in [Path(name).resolve() for name in sys.argv[1:]] or pages_with_code():
        if figures_of(each):
            renew_figures(each)
