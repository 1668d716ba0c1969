"""The options of a fit, as users give them and as ``help()`` shows them."""

import difflib
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Annotated, Any, Literal, TypedDict, TypeVar

import xarray as xr

from gridemos.cube.time.instants import Duration
from gridemos.errors import Either

Predictors = (
    str
    | xr.DataArray
    | Sequence[str | xr.DataArray]
    | Mapping[str, xr.DataArray | None]
    | xr.Dataset
    | None
)


class FitOptions(TypedDict, total=False):
    """The keyword options of ``fit``, ``calibrate`` and ``update``, each with its default."""

    model: Annotated[str, "tn"]
    limits: Annotated[tuple[float | None, float | None] | None, None]
    power: Annotated[float | None, None]
    spread_link: Annotated[Literal["log"] | None, None]
    df: Annotated[float | None, None]
    window: Annotated[int | None, 30]
    window_unit: Annotated[Literal["days", "runs"], "days"]
    pooling: Annotated[
        Literal["local", "regional", "labels", "neighbourhood", "nearest", "clusters"], "local"
    ]
    groups: Annotated[
        str | Sequence[Hashable] | Mapping[Any, Hashable] | xr.DataArray, "exchangeable"
    ]
    score: Annotated[Literal["crps", "log"] | None, None]
    threshold: Annotated[float | None, None]
    regime_training: Annotated[Literal["auto", "split", "shared"], "auto"]
    refit_every: Annotated[Duration | None, None]
    min_cases: Annotated[int | None, None]
    obs_delay: Annotated[Duration, "0h"]
    runs: Annotated[Any, None]
    shape_bounds: Annotated[tuple[float, float], (-0.5, 0.5)]
    half_life: Annotated[float | None, None]
    shrinkage: Annotated[float, 0.0]
    shrink_to: Annotated[Literal["pooled", "default"] | None, None]
    site_bias: Annotated[bool, False]
    pool_size: Annotated[int | None, None]
    pool_labels: Annotated[str | xr.DataArray | None, None]
    predictors: Annotated[Predictors, None]
    spread_predictors: Annotated[Predictors, None]
    estimator: Annotated[Literal["adaptive", "network"] | None, None]
    seed: Annotated[int | None, None]
    preset: Annotated[Literal["auto", "recommended"] | None, None]


def defaults_of(options: type) -> dict[str, Any]:
    """The defaults that the fields of a TypedDict are annotated with."""
    return {name: hint.__metadata__[0] for name, hint in options.__annotations__.items()}


DEFAULTS = defaults_of(FitOptions)

_OPTIONS_DOC = """\
model : str, default "tn"
    A family: "tn" (truncated normal), "ln" (log-normal), "gev", "tgev" (GEV truncated at
    zero), "tn+ln" (their mixture), "normal", "logistic" or "t"; for rain "gev0" (censored
    GEV) or "csg0" (censored shifted gamma). Or two, such as "tn-ln", with a ``threshold``.
limits : (float or None, float or None), optional
    Censor the family, in the forecast's units: the probability beyond a limit sits on it.
    (0, None) suits rain, and (0, 100) cloud cover in percent.
power : float, optional
    Fit the model to members and observations raised to this power, such as 0.5. Products
    and scores stay in the forecast's units.
spread_link : "log", optional
    Link the logarithm of the scale to that of the ensemble's spread.
df : float, optional
    The degrees of freedom of "t", from 2 up. By default they are fitted.
window : int or None, default 30
    Length of the rolling training window. None (not for ``calibrate``) makes one fit a
    lead on every pair given.
window_unit : {"days", "runs"}
    Calendar days, or the last runs that have data.
pooling : {"local", "regional", "labels", "neighbourhood", "nearest", "clusters"}
    Which locations train together: each alone; all; those with the same ``pool_labels``;
    a box of grid points; the nearest observed stations; or those of similar climate and
    error.
groups : {"exchangeable", "distinct", "control"} or one label a member
    Members of a group share a slope. The control is member 0, or else the first.
score : {"crps", "log"}, optional
    The training score. By default the paper's: CRPS, but likelihood for "gev", "tgev"
    and "tn+ln".
threshold : float, optional
    A switching model uses its first family where the ensemble median is below this value
    (in the forecast's units), and its second elsewhere.
regime_training : {"auto", "split", "shared"}
    Train each family on its own regime, or on all cases. "auto" splits where the regime
    has three times ``min_cases`` in the window, and the status says which.
refit_every : str or timedelta, optional
    Whole days, such as "7d". Fit only that often, on fixed dates, and use each fit until the
    next. By default every run has its own.
min_cases : int, optional
    Fewer cases than this give no fit. By default two a coefficient, plus two.
obs_delay : str or timedelta, default "0h"
    How late observations arrive.
runs : "latest", labels or a slice of them, optional
    Only these runs are fitted. By default all.
shape_bounds : (float, float), default (-0.5, 0.5)
    The range of the GEV shape. Equal bounds fix it.
half_life : float, optional
    Days over which the weight of a training case halves.
shrinkage : float, default 0
    Draw the coefficients towards ``shrink_to``, less as cases grow. 10 suits most data.
shrink_to : {"pooled", "default"}, optional
    The regional fit (chosen where several locations are fitted apart), or the raw ensemble
    mean with the window's error as spread.
site_bias : bool, default False
    Remove each location's mean error over the window before fitting.
pool_size : int, optional
    Width of the box (3), number of stations (10) or number of clusters (5).
pool_labels : str or DataArray, optional
    One label a location, or the name of a coordinate that holds them.
predictors, spread_predictors : names, DataArrays, a mapping of them, or a Dataset
    More terms in the link of the centre and of the spread. A name is a coordinate of the
    forecast or one of "neighbouring_leads" and "season" (centre), "mean" and
    "squared_mean" (spread). A field is static, indexed by valid time, or shaped like the
    forecast, and must be known at issue time. Spread predictors cannot be negative.
    With ``preset="auto"``, give all the fields that you have: it selects among them.
estimator : {"adaptive", "network"}, optional
    "adaptive" learns run by run from the whole past instead of fitting each window.
    ``preset="auto"`` chooses it, with a family that suits the quantity. "network" trains one
    neural network for all locations and leads, every 28 days unless ``refit_every`` says
    otherwise, and needs the extra ``network``. With ``preset="auto"`` it is blended with the
    adaptive model.
seed : int, default 0
    For the network's first weights and the order of its training cases.
preset : {"auto", "recommended"}, optional
    "auto" is the model to start with, and needs no tuning. "recommended" is a fixed
    set of options for a window of a year. Options given beside a preset win."""


def verb(name: str) -> Either:
    """A verb of the accessor, or the command of the same name, as part of a message."""
    return Either(f"{name}()", f"gridemos {name}")


_Function = TypeVar("_Function", bound=Callable[..., Any])


def refuse_unknown(options: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    """Raise the TypeError that ``**options`` keeps Python from raising."""
    for name in options.keys() - known.keys():
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The options are {list(known)}."
        raise TypeError(f"Unknown option {name!r}. {hint}")


def shows_options(defaults: Mapping[str, Any]) -> Callable[[_Function], _Function]:
    """Spell out ``**options`` in the signature, and a fit's ``{options}`` in the docstring.

    The function still receives only what the user gave, which a preset must tell from a default.
    """

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        fixed = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        options = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in defaults.items()
            if name not in signature.parameters
        ]
        function.__signature__ = signature.replace(parameters=fixed + options)
        text = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = text.replace("{options}", _OPTIONS_DOC)
        return function

    return decorate
