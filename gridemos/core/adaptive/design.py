"""What the adaptive estimator is asked to fit, and its constants."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridemos.core.family import Floats

DAY = 86_400
#: The rows that every table of statistics starts with.
MEAN, VARIANCE = 0, 1
#: Terms that only the run that was fitted has, since they come from earlier runs.
OWN_RUN = ("earlier_runs", "newest_observation")
LEAD_OFFSETS = (-3, -2, -1, 1, 2, 3)
SEASON = ("season_sine", "season_cosine", "half_year_sine", "half_year_cosine")


@dataclass(frozen=True)
class Constants:
    """Memories are half-lives in days. docs/auto.md shows how little each value matters."""

    bias_memories: tuple[float, float] = (4.0, 20.0)
    error_memories: tuple[float, float] = (10.0, 180.0)
    blend_memory: float = 730.0
    spread_memory: float = 365.0
    #: Leads this many days apart share 1/e of their evidence.
    lead_reach: float = 1.5
    #: Prior sd of a dimensionless slope, around the pooled one and around zero for that.
    slope_sd: float = 0.4
    #: Further penalties, in cases: on the slope of the ensemble mean, and on the other terms.
    mean_penalty: float = 10.0
    term_penalty: float = 120.0
    season_penalty: float = 6.0
    #: Fisher information of the priors on the weights of the blend, and of the spread.
    blend_penalty: float = 20.0
    spread_penalty: float = 30.0
    #: Errors beyond this many typical ones count linearly (Huber 1964).
    outlier: float = 1.75
    #: A recent bias this many times its usual size marks a change of model or sensor.
    change: float = 3.5
    #: Scales the evidence that one of the user's fields needs to stay in the model.
    evidence: float = 1.0
    #: In `selection.lighter`, a penalty of r times the cases becomes r² / this times the cases,
    #: but is at least so much for each field: in the centre, and in the log scale.
    lightening: float = 1000.0
    least_field_penalties: tuple[float, float] = (0.3, 3.0)


@dataclass(frozen=True, eq=False)
class Design:
    """A model on arrays shaped (lead, extra, location), with leads in rising order."""

    #: In seconds: the leads, and how long after its issue the outcome of each is known.
    leads: np.ndarray
    waits: np.ndarray
    #: "t", "logistic" or "normal", censored at ``limits``. All is on the scale of the model:
    #: under a power, members, outcomes and limits have been raised to it.
    family: str
    limits: tuple[float, float]
    #: Whether outcomes often lie on a limit, as dry days do.
    mass_at_limits: bool
    half_life: float
    min_cases: int
    #: The further rows of the table: means of groups of members, then the user's fields.
    groups: tuple[str, ...] = ()
    fields: tuple[str, ...] = ()
    #: Whether the leads of a row come from one run. If not, they share its valid time, which is
    #: then the time of the row, and each lead learns alone: the others may not be issued yet.
    whole_runs: bool = True
    #: The slopes are solved anew every so many days.
    refit_days: int = 1
    degrees_of_freedom: float | None = None
    #: Such as 1 mm of rain. It gives a scale where nothing has varied, as in a dry season.
    everyday_amount: float = 0.0
    year_days: float = 365.2425
    constants: Constants = Constants()

    @cached_property
    def lags(self) -> np.ndarray:
        """For each lead, the age in days of the newest run that may train it."""
        return np.maximum(1, -(-self.waits // DAY))

    @cached_property
    def lead_offsets(self) -> tuple[int, ...]:
        return tuple(k for k in LEAD_OFFSETS if self.whole_runs and abs(k) < self.leads.size)

    @cached_property
    def sources(self) -> dict[str, str]:
        """The terms of the regression in their order, and the source of information of each."""
        leads = [f"lead_{'minus' if k < 0 else 'plus'}_{abs(k)}" for k in self.lead_offsets]
        return {
            "mean": "mean",
            "sd": "sd",
            **dict.fromkeys(self.groups, "groups"),
            **dict.fromkeys(leads, "neighbouring_leads"),
            **dict.fromkeys(SEASON, "season"),
            **dict.fromkeys(self.fields, "predictors"),
            **{name: name for name in OWN_RUN[not self.lead_offsets :]},
        }

    @cached_property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.sources)

    @cached_property
    def field_terms(self) -> slice:
        return slice(len(self.forecast_terms) - len(self.fields), len(self.forecast_terms))

    @cached_property
    def forecast_terms(self) -> tuple[str, ...]:
        """The leading terms, which a forecast gives by itself."""
        return tuple(name for name in self.terms if name not in OWN_RUN)

    @cached_property
    def bends(self) -> dict[str, tuple[float, float]]:
        """The limits that hold a mass, each with the direction in which values lie from it."""
        sides = zip(("lower_bend", "upper_bend"), self.limits, (1.0, -1.0), strict=True)
        return {n: (x, sign) for n, x, sign in sides if self.mass_at_limits and np.isfinite(x)}

    @cached_property
    def lead_weights(self) -> Floats:
        """Row i has the weights, which sum to one, of all leads in the pool of lead i."""
        apart = np.abs(self.leads[:, None] - self.leads) / DAY
        weights = np.exp(-apart / self.constants.lead_reach) if self.whole_runs else apart == 0
        return weights / weights.sum(axis=1, keepdims=True)
