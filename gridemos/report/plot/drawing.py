"""What the pictures share: axes, colours, literal text and checks of their input."""

from collections.abc import Hashable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import xarray as xr

from gridemos.errors import InputError
from gridemos.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes as _Axes

Axes: TypeAlias = "_Axes"

#: Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.9, "linestyle": "--"}
_ABBREVIATIONS = {
    name.lower(): name
    for name in ("CRPS", "CRPSS", "twCRPS", "twCRPSS", "MAE", "RMSE", "KS", "ROC", "Brier")
}
_MARKERS = "osD^vP"
_ENSEMBLE_STYLES = (("black", "--"), ("0.55", ":"), ("0.3", "-."))


def axes_or_new(ax: "Axes | None") -> Axes:
    """``ax``, or axes on a new pyplot figure."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", extra="plot", purpose="Drawing")
        ax = pyplot.subplots(layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")


def axis_label(name: object, array: xr.DataArray) -> str:
    """``name`` with the units of ``array``."""
    units = array.attrs.get("units")
    return literal(name if units in (None, "", "1") else f"{name} ({units})")


def score_name(name: str) -> str:
    """A variable's name as a picture shows it."""
    words = name.partition("_by_")[0].split("_")
    return " ".join(_ABBREVIATIONS.get(word, word) for word in words)


def style(number: int) -> dict[str, Any]:
    """The colour and marker of the line with this number."""
    number %= len(COLOURS)
    return {"color": COLOURS[number], "marker": _MARKERS[number], "markersize": 3.5}


def each_forecast(scores: Any) -> Iterator[tuple[str | None, Any, dict[str, Any]]]:
    """The name, scores and line style of each forecast. Ensembles are drawn in greys."""
    if "forecast" not in scores.dims:
        yield None, scores, style(0)
        return
    ensembles = 0
    for number, name in enumerate(scores["forecast"].values):
        own, look = scores.isel(forecast=number), style(number)
        if "members" in own.coords and own["members"] > 0:
            colour, dashes = _ENSEMBLE_STYLES[ensembles % len(_ENSEMBLE_STYLES)]
            look, ensembles = {"color": colour, "linestyle": dashes}, ensembles + 1
        yield str(name), own, look


def legend(ax: Axes, entries: Iterable[tuple[Any, object]], **options: Any) -> None:
    """A legend of the named entries. Explicit handles keep names that start with an underscore."""
    named = [(handle, literal(name)) for handle, name in entries if name is not None]
    if named:
        shown = ax.legend([h for h, _ in named], ["-"] * len(named), fontsize="small", **options)
        shown.get_frame().set_linewidth(0)
        for text, (_, name) in zip(shown.get_texts(), named, strict=True):
            text.set_text(name)


def variable(scores: xr.Dataset, *names: str, source: str) -> xr.DataArray:
    """The first of ``names`` that ``scores`` has, computed."""
    for name in names:
        if isinstance(scores, xr.Dataset) and name in scores:
            return scores[name].compute()
    raise InputError(
        f"This picture needs {' or '.join(map(repr, names))}. Give it the result of {source}."
    )


def only(array: xr.DataArray, *dims: Hashable) -> xr.DataArray:
    """``array`` with no dimensions but ``dims``."""
    others = [dim for dim in array.dims if dim not in dims]
    if several := [dim for dim in others if array.sizes[dim] > 1]:
        raise InputError(
            f"This picture shows one point of {several}. Select one first, as in "
            f".isel({several[0]}=0)."
        )
    return array.squeeze(others)
