"""The flags that several commands share. Each is a Python option, with dashes."""

from argparse import ArgumentTypeError
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from gridemos.cli import values
from gridemos.cli.values import count, number, one_of, or_none, several, whole
from gridemos.command_words import flag as spelt

#: Only the options that the user gave, since a preset or a store must tell them from defaults.
Given = Mapping[str, Any]


@dataclass(frozen=True)
class Flag:
    option: str
    #: Stands for the value in the help. A switch has none, and one that ends in ... takes several.
    metavar: str | None
    help: str
    read: values.Reader = str
    required: bool = False
    #: Whether the lists of repeated uses add up.
    adds_up: bool = False


@dataclass(frozen=True)
class Group:
    """Flags that are listed together, and passed to one function without their prefix."""

    title: str
    flags: tuple[Flag, ...]
    prefix: str = ""

    def pick(self, given: Given) -> dict[str, Any]:
        return {
            flag.option.removeprefix(self.prefix): given[flag.option]
            for flag in self.flags
            if flag.option in given
        }

    def without(self, *options: str) -> "Group":
        return replace(self, flags=tuple(f for f in self.flags if f.option not in options))


def choice(option: str, choices: str, text: str) -> Flag:
    return Flag(option, f"{{{choices}}}", text, one_of(*choices.split(",")))


def optional(flag: Flag) -> Flag:
    """Let the flag take "none", which undoes a preset's choice."""
    return replace(flag, read=or_none(flag.read))


def listed(option: str, metavar: str, text: str, read: values.Reader = str) -> Flag:
    return Flag(option, f"{metavar},..", text, several(read), adds_up=True)


def _fields(option: str, text: str) -> Flag:
    return Flag(option, "NAME[=FILE],..", text, values.names, adds_up=True)


# fmt: off
RUNS = Flag(
    "runs", "RUNS", "only these runs: latest, times with commas between, or FIRST..LAST",
    values.runs,
)
PREDICTORS = _fields(
    "predictors",
    "more terms for the centre: neighbouring_leads, season, a coordinate or variable of the "
    "forecast's files, a field in a file, or a FILE alone for all its fields",
)
# The families are named here, since the registry loads SciPy and the help must not wait for it.
MODEL = Group("model", (
    Flag("model", "MODEL", "tn (default), ln, gev, tgev, tn+ln, normal, logistic, t; for rain gev0 "
         "or csg0; or two with a --threshold, such as tn-ln"),
    Flag("limits", "LOW,HIGH", "censor the family at these values, as in 0,none for rain or 0,100 "
         "for cloud cover", or_none(values.limits)),
    Flag("power", "X", "fit the model to the values raised to this power, as in 0.5",
         or_none(number)),
    optional(choice("spread_link", "log", "link the logarithm of the scale to that of the spread")),
    Flag("df", "X", "the degrees of freedom of t (default: fitted)", or_none(number)),
    Flag("window", "N", "length of the rolling training window (default 30); for fit, none makes "
         "one fit on every pair, or on those of --runs", or_none(count)),
    choice("window_unit", "days,runs", "calendar days (default), or the last runs with data"),
    choice("pooling", "local,regional,labels,neighbourhood,nearest,clusters",
           "which locations train together (default local: each alone)"),
    Flag("groups", "GROUPS", "members that share a slope: exchangeable (default), distinct, "
         "control, or one label a member, as in a,a,b", values.groups),
    optional(choice("score", "crps,log", "the training score (default CRPS; log for gev, tgev and "
                    "tn+ln)")),
    Flag("threshold", "X", "the ensemble median from which a switching model uses its second "
         "family", or_none(number)),
    choice("regime_training", "auto,split,shared",
           "train each family on its own regime or on all cases (default auto)"),
    Flag("refit_every", "DURATION", "fit only this often, on fixed dates, as in 7d (default: for "
         "every run)", or_none(str)),
    Flag("min_cases", "N", "fewer cases give no fit (default two a coefficient, plus two)",
         or_none(count)),
    Flag("obs_delay", "DURATION", "how late observations arrive, as in 6h (default 0h)"),
    RUNS,
    Flag("shape_bounds", "LOW,HIGH", "range of the GEV shape (default -0.5,0.5)", values.bounds),
    Flag("half_life", "DAYS", "the age at which a training case has half the weight",
         or_none(number)),
    Flag("shrinkage", "CASES", "draw the coefficients towards --shrink-to with this weight",
         number),
    optional(choice("shrink_to", "pooled,default", "the regional fit, or the raw ensemble mean")),
    Flag("site_bias", None, "remove each location's mean error before fitting", values.truth),
    Flag("pool_size", "N", "width of the neighbourhood (3), or number of nearest stations (10) or "
         "of clusters (5)", or_none(count)),
    Flag("pool_labels", "NAME[=FILE]", "one label a location: a coordinate of the forecast, or a "
         "field in a file", or_none(str)),
    PREDICTORS,
    _fields("spread_predictors", "more terms for the spread: mean, squared_mean, a coordinate, or "
            "a field in a file"),
    optional(choice("estimator", "adaptive,network", "learn run by run, as auto does; or train a "
                    "neural network, which --preset auto blends with that")),
    Flag("seed", "N", "for the training of the network (default 0)", whole),
    optional(choice("preset", "auto,recommended", "auto is the best model and needs no tuning; "
                    "flags beside it win")),
))

FORECAST_READING = Group("reading the forecast (needed only where the files do not say)", (
    Flag("variable", "NAME", "the variable or column; two, as in u10,v10, give wind speed"),
    Flag("units", "UNITS", "the units of data that state none"),
    Flag("member", "NAME", "the dimension or column(s) of members, or their mark in the paths, as "
         "in 'mem{}'", values.one_or_several),
    Flag("issue_time", "NAME", "the coordinate or column of issue times, a date, first, units, or "
         "a pattern in the paths, as in %Y%m%d%H"),
    Flag("valid_time", "NAME", "the coordinate or column of valid times"),
    Flag("lead", "LEAD", "the coordinate or column of leads, one lead such as 24h, or what bare "
         "numbers count, such as hours"),
    Flag("station", "NAME", "the coordinate or column of station ids"),
    Flag("timezone", "ZONE", "of a table's times, as in Europe/Berlin or +01:00 (default UTC)"),
    Flag("date_format", "FORMAT", "of a table's dates: day-first, month-first, year-first, excel "
         "or a strptime pattern"),
    Flag("grid", "FILE", "the file or glob with the positions of a native grid, such as ICON's"),
    Flag("mean", "NAME", "the variable or column of the ensemble mean, if no members are kept"),
    Flag("sd", "NAME", "that of the standard deviation, with --mean"),
))
#: For the raw members of the command products, whose --mean is a product.
MEMBERS_READING = replace(FORECAST_READING.without("mean", "sd"), title="reading the members")
OBSERVATION_READING = Group("reading the observations", (*(
    replace(flag, option=f"obs_{flag.option}", help=f"like {spelt(flag.option)}" + (
        "; columns means one column a station" if flag.option == "station" else ""
    ))
    for flag in FORECAST_READING.without("member", "issue_time", "lead", "mean", "sd").flags
), Flag("time_tolerance", "DURATION", "give each whole hour the nearest report within this, as in "
        "10min")), prefix="obs_")

PERIOD = Group("periods, of members and observations alike", (
    Flag("deaccumulate", None, "first turn running totals into those of each step (observations "
         "only if they have time bounds)", values.truth),
    Flag("period", "DURATION", "reduce the values over periods of this length, as in 24h"),
    choice("period_how", "max,min,mean,sum", "default max"),
    Flag("period_every", "DURATION", "from one period's end to the next (default its length)"),
    Flag("period_offset", "DURATION", "moves the ends from lead zero or 00 UTC"),
    Flag("period_min_share", "SHARE", "of a period that must have values (default 1)", number),
), prefix="period_")
INTERPOLATION = Group("from a grid to stations", (
    choice("interpolation_method", "bilinear,nearest", "default bilinear"),
), prefix="interpolation_")

COMPUTING = Group("computing (by default on threads in this process)", (
    Flag("workers", "N", "start this many worker processes, of one thread each", count),
    Flag("memory_limit", "SIZE", "of each worker process, as in 4GB"),
    Flag("scheduler", "ADDRESS", "use a running Dask cluster, as in tcp://host:8786"),
))
MESSAGES = Group("messages", (
    Flag("quiet", None, "keep only warnings and errors on standard error"),
    Flag("debug", None, "show the traceback of an error"),
))

OBS = Flag("obs", "OBS...", "observations: files, folders or globs", required=True)
OUTPUT = Flag("output", "OUT", "the result; the name ends in .nc or .zarr", required=True)
OVERWRITE = Flag("overwrite", None, "replace existing output")
RESUME = Flag("resume", None, "keep the blocks that an interrupted attempt finished")
WEIGHTS = Flag("weights", "NAME[=FILE]", "of the cases: area, a coordinate, or a field in a file")
KEEP = listed("keep", "DIM", "dimensions not to average over, by name or as run, lead, location")
SEED = Flag("seed", "N", "for ties and draws (default 0)", whole)
SCORE_THRESHOLDS = listed(
    "score_thresholds", "X", "for the twCRPS (default three high percentiles)", number
)
OBS_RESOLUTION = Flag(
    "obs_resolution", "STEP", "what observations are rounded to, as in 0.1 or 1kt, for a "
    "randomised PIT",
)
SCORING = Group("scores", (
    replace(SCORE_THRESHOLDS, option="thresholds"),
    KEEP,
    Flag("by", "NAME[=FILE]", "average groups apart: month, season, hour, a coordinate, or labels "
         "in a file"),
    WEIGHTS,
    Flag("coverage", "P", "of the central interval (default (M-1)/(M+1) for M members)", number),
    Flag("bins", "N", "of the PIT histogram (default M+1)", count),
    OBS_RESOLUTION,
    listed("joint", "DIM", "lead or location, for the energy and variogram scores of members"),
    SEED,
))
COMPARING = Group("comparing several forecasts", (
    Flag("reference", "NAME", "for skill and differences (default raw, or else the first)"),
    listed("skill_thresholds", "X", "of the twCRPSS curve (default eight percentiles)", number),
    Flag("confidence", "P", "of the intervals for differences (default 0.95), or none",
         or_none(number)),
))
# fmt: on


def _search(text: str) -> list[tuple[str, list[Any]]]:
    option, _, tried = text.partition("=")
    option = option.replace("-", "_")
    readers = {flag.option: flag.read for flag in MODEL.flags}
    if option not in readers or not tried:
        raise ArgumentTypeError(
            f"{text!r} is not a model option with values, as in half-life=30,60"
        )
    return [(option, [readers[option](item.replace("+", ",")) for item in several(str)(tried)])]


# fmt: off
TUNING = Group("settings to try (the model flags hold the others fixed)", (
    listed("models", "MODEL", "default tn for tune, and the paper's five for a study of wind"),
    listed("windows", "N", "default up to five lengths that suit the archive", count),
    listed("thresholds", "X", "of switching models (default four percentiles of the median)",
           number),
    Flag("search", "OPTION=A,B", "values of another model option, as in half-life=none,30; "
         "+ joins a list within one value; can be repeated", _search, adds_up=True),
    Flag("selection", "FIRST..LAST", "issue dates that choose the settings; either end may be left "
         "open", values.dates),
    Flag("every", "N", "score only one day in so many, to save time", count),
    WEIGHTS,
))
JUDGING = Group("judging the settings", (
    Flag("verification", "FIRST..LAST", "issue dates to verify on (default the second half of an "
         "archive of 120 days or more)", values.dates),
    SCORE_THRESHOLDS,
    OBS_RESOLUTION,
))
PRODUCTS = Group("products (default --quantile 0.1,0.5,0.9)", (
    listed("quantile", "P", "quantiles at these levels", number),
    listed("exceedance", "X", "probabilities of exceeding these thresholds", number),
    listed("interval", "P", "central intervals with these coverages", number),
    Flag("mean", None, "the mean"),
    Flag("median", None, "the median"),
    Flag("std", None, "the standard deviation"),
    Flag("members", "FORECAST...", "calibrated members in the rank order of this raw ensemble "
         "(ensemble copula coupling)"),
    Flag("sample", "N", "so many independent draws", count),
    SEED,
))
# fmt: on
