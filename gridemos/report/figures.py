"""The figures of a study's report, drawn without pyplot so that no screen is needed."""

import io
from typing import Any

import xarray as xr

from gridemos.cube.cf.names import find_time_names, split_space
from gridemos.extras import require
from gridemos.report import markup, plot
from gridemos.report.plot.drawing import literal
from gridemos.tuning.candidates import is_switching
from gridemos.tuning.study import CLIMATOLOGY, RAW

_PIXELS_AN_INCH = 96
_PAGE_INCHES = 10.2
_LEAST_RELIABILITY_CASES = 100
_LEAST_MAPPED_LOCATIONS = 3


def missing_matplotlib() -> str | None:
    """How to get matplotlib, if it is not installed."""
    try:
        _figure_module()
    except ImportError as error:
        return str(error)
    return None


def _figure_module() -> Any:
    return require("matplotlib.figure", extra="plot", purpose="Drawing the figures")


def _panels(count: int, columns: int, height: float) -> list[Any]:
    """Axes on a figure each, so that a phone can show them one below the other."""
    size = (_PAGE_INCHES / columns if columns > 1 else 0.6 * _PAGE_INCHES, height)
    panels = [_figure_module().Figure(size, layout="constrained").subplots() for _ in range(count)]
    for ax in panels:
        ax.spines[["top", "right"]].set_visible(False)
    return panels


def _embedded(panels: list[Any], caption: str) -> str:
    pictures = []
    for ax in panels:
        png = io.BytesIO()
        ax.figure.savefig(png, format="png", dpi=1.5 * _PIXELS_AN_INCH, metadata={"Software": None})
        text = f"{ax.get_title()} {ax.get_ylabel() or 'Forecast'} against {ax.get_xlabel()}".strip()
        pictures.append((png.getvalue(), int(ax.figure.get_figwidth() * _PIXELS_AN_INCH), text))
    return markup.figure(pictures, caption)


def tuning(study: xr.Dataset) -> list[str]:
    """CRPS against window, and for switching models against threshold."""
    figures = []
    if study.sizes["tuning_window"] > 1:
        ax = plot.crps_by_window(study, ax=_panels(1, 1, 3.4)[0])
        caption = "Mean CRPS against the training window. Each model is at its best other settings."
        figures.append(_embedded([ax], caption))
    if models := [name for name in study["tuning_model"].values.tolist() if is_switching(name)]:
        panels = _panels(len(models), 2, 3.4)
        for model, ax in zip(models, panels, strict=True):
            plot.crps_by_threshold(study, model=model, ax=ax)
        ends = [end for ax in panels for end in ax.get_ylim()]
        for ax in panels:
            ax.set_ylim(min(ends), max(ends))
        caption = (
            "Mean CRPS against the switching threshold, for each window. The second family is "
            "used where the ensemble median reaches the threshold."
        )
        figures.append(_embedded(panels, caption))
    return figures


def histograms(study: xr.Dataset) -> list[str]:
    """The raw ensemble's rank histogram and each model's PIT histogram."""
    models = study["forecast"].values[study["members"].values == 0].tolist()
    raw = _raw(study)
    panels = _panels(len(raw) + len(models), 3, 2.5)
    for name, ax in zip([*raw, *models], panels, strict=True):
        own = study.sel(forecast=name)
        by_rank = own["members"] == own.sizes["pit_bin"] - 1
        (plot.rank_histogram if by_rank else plot.pit_histogram)(own, ax=ax)
        ax.set_title(literal(name))
    top = max(ax.get_ylim()[1] for ax in panels[len(raw) :])
    for ax in panels[len(raw) :]:
        ax.set_ylim(0, top)
    caption = (
        "Rank histogram of the raw ensemble and PIT histograms of the models. A calibrated "
        "forecast follows the dashed line. The ensemble has a scale of its own."
    )
    return [_embedded(panels, caption if raw else "PIT histograms. A calibrated one is flat.")]


def _raw(study: xr.Dataset) -> list[str]:
    """The raw ensemble's name, unless only its mean and sd were given."""
    return [RAW] * (RAW in study["forecast"].values)


def decomposition(study: xr.Dataset) -> list[str]:
    """The parts of each forecast's CRPS."""
    if "crps_reliability" not in study:
        return []
    ax = plot.decomposition(study, ax=_panels(1, 2, 1.2 + 0.3 * study.sizes["forecast"])[0])
    caption = (
        "The CRPS, and how much of it is miscalibration. A forecast that ends right of the dashed "
        "line is worse than always giving the distribution of all observations."
    )
    return [_embedded([ax], caption)]


def high_values(study: xr.Dataset) -> list[str]:
    """Skill against threshold, beside the reliability diagram if there are cases to fill it."""
    reliability = "observed_frequency" in study and int(study["cases"]) >= _LEAST_RELIABILITY_CASES
    decisions = reliability and "roc_area" in study
    panels = _panels(1 + reliability + 2 * decisions, 2, 3.8)
    models = study.isel(forecast=study["members"].values == 0)
    plot.skill_by_threshold(models if models.sizes["forecast"] > 1 else study, ax=panels[0])
    caption = "Skill above a range of thresholds. Above zero is better than the reference."
    if reliability:
        shown = study.sel(forecast=[*models["forecast"].values, *_raw(study)])
        plot.reliability_diagram(shown, ax=panels[1])
        caption += (
            " On the diagonal of the reliability diagram, probabilities mean what they say; "
            "bins with under ten cases are not drawn."
        )
    if decisions:
        shown = study.sel(forecast=[study.attrs["recommended"], *_raw(study), CLIMATOLOGY])
        plot.roc_curve(shown, ax=panels[2])
        plot.economic_value(shown, ax=panels[3])
        caption += (
            " The ROC curve shows how well events are told from non-events. The economic value is "
            "the share of a perfect forecast's saving that a user gets, who acts whenever the "
            "probability reaches the ratio of cost to loss."
        )
    return [_embedded(panels, caption)]


def by_lead(study: xr.Dataset) -> list[str]:
    """CRPS against lead."""
    if find_time_names(study["crps_by_lead"]).lead is None:
        return []
    return [_embedded([plot.score_by_lead(study, ax=_panels(1, 1, 3.4)[0])], "Mean CRPS by lead.")]


def by_location(study: xr.Dataset) -> list[str]:
    """Maps of the recommended model's CRPS and of its gain on the raw ensemble."""
    if not _raw(study):
        return []
    winner = study.attrs["recommended"]
    crps, raw = (study["crps_by_location"].sel(forecast=name, drop=True) for name in (winner, RAW))
    if crps.size < _LEAST_MAPPED_LOCATIONS or len(split_space(crps, crps.dims)[1]) > 2:
        return []
    left, right = _panels(2, 2, 4.0)
    plot.score_map(crps, ax=left)
    skill = crps.copy(data=1 - crps.values / raw.where(raw > 0).values).rename("crpss")
    plot.score_map(skill, label="CRPSS against the raw ensemble", ax=right)
    return [
        _embedded([left, right], f"Mean CRPS of {winner} at each location, and its skill there.")
    ]
