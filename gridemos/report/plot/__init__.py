"""Pictures of forecasts and their scores. Each draws on ``ax``, or on new axes, and returns it.

They need matplotlib, from the extra ``plot``.
"""

from gridemos.report.plot.calibration import decomposition, pit_histogram, rank_histogram
from gridemos.report.plot.curves import (
    crps_by_threshold,
    crps_by_window,
    score_by_group,
    score_by_lead,
    skill_by_threshold,
    spread_and_error,
)
from gridemos.report.plot.events import economic_value, reliability_diagram, roc_curve
from gridemos.report.plot.fan import fan_chart
from gridemos.report.plot.maps import score_map
from gridemos.report.plot.predictors import predictor_importance

__all__ = [
    "crps_by_threshold",
    "crps_by_window",
    "decomposition",
    "economic_value",
    "fan_chart",
    "pit_histogram",
    "predictor_importance",
    "rank_histogram",
    "reliability_diagram",
    "roc_curve",
    "score_by_group",
    "score_by_lead",
    "score_map",
    "skill_by_threshold",
    "spread_and_error",
]
