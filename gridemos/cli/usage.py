"""The commands: what each is for, and which flags it takes."""

from dataclasses import dataclass, replace

from gridemos.cli import flags, values
from gridemos.cli.flags import OBS, OUTPUT, OVERWRITE, RESUME, Flag, Group


@dataclass(frozen=True)
class Argument:
    name: str
    help: str
    #: As in argparse.
    nargs: str | None = None


@dataclass(frozen=True)
class Command:
    name: str
    summary: str
    example: str
    arguments: tuple[Argument, ...]
    own: tuple[Flag, ...]
    shared: tuple[Group, ...]

    @property
    def groups(self) -> tuple[Group, ...]:
        own = (Group("input and output", self.own),) if self.own else ()
        return (*own, *self.shared, flags.COMPUTING, flags.MESSAGES)


_FORECAST = Argument("forecast", "the raw ensemble: files, folders, globs or URLs", "+")
_ENSEMBLE = (flags.MEMBERS_READING, flags.PERIOD, flags.INTERPOLATION)
_PAIRS = (flags.FORECAST_READING, flags.OBSERVATION_READING, flags.PERIOD, flags.INTERPOLATION)
_FIXED = flags.MODEL.without("runs")
#: The options that decide which code a fit needs.
_COMPILED = ("model", "limits", "power", "spread_link", "score", "threshold", "preset", "estimator")
_QUANTITY = flags.choice("quantity", "wind,rain,cloud", "what a preset is for (default wind)")
COMPILED_MODEL = Group(
    "model to compile", (*(f for f in flags.MODEL.flags if f.option in _COMPILED), _QUANTITY)
)


def _optional_output(text: str, suffixes: str = ".nc, .zarr, .csv or .parquet") -> Flag:
    return replace(OUTPUT, required=False, help=f"also write {text} to this {suffixes}")


# fmt: off
_COMMANDS = (
    Command(
        "demo", "Calibrate and verify a synthetic ensemble, and write a report.", "demo",
        (Argument("folder", "for the files (default gridemos-demo)", "?"),), (), (),
    ),
    Command(
        "compile", "Compile a model's code ahead of its first run, as when building an image.",
        "compile --model gev0", (), (), (COMPILED_MODEL,),
    ),
    Command(
        "inspect", "Say what is in forecast or observation files, and how many cases pair up.",
        "inspect runs/ --obs obs.csv",
        (Argument("file", "an ensemble, observations, or one result of gridemos", "+"),),
        (
            replace(OBS, required=False),
            Flag("labels_only", None, "do not read the values, to answer quickly"),
        ),
        (flags.FORECAST_READING, flags.OBSERVATION_READING),
    ),
    Command(
        "calibrate", "Fit and predict in one step: each run is trained on the runs before it.",
        "calibrate runs/ --obs obs.csv -o pred.nc --preset auto",
        (_FORECAST,),
        (
            OBS, OUTPUT,
            Flag("coefficients", "FILE", "also write the coefficients, in the same pass"),
            Flag("scores", "FILE", "also write what verify gives, in the same pass"),
            OVERWRITE, RESUME,
        ),
        (flags.MODEL, Group("with --scores", (flags.SCORE_THRESHOLDS, flags.KEEP)), *_PAIRS),
    ),
    Command(
        "fit", "Estimate coefficients from past forecasts and observations.",
        "fit runs/ --obs obs.csv -o coefs.nc --preset auto --runs latest",
        (_FORECAST,), (OBS, OUTPUT, OVERWRITE, RESUME), (flags.MODEL, *_PAIRS),
    ),
    Command(
        "predict", "Apply coefficients to a forecast.",
        "predict today.nc --coefficients coefs.nc -o pred.nc",
        (_FORECAST,),
        (
            Flag("coefficients", "COEFS", "from fit, or the store of update", required=True),
            OUTPUT,
            replace(flags.PREDICTORS, help="this forecast's fields, for both centre and spread"),
            Flag("stations", "OBS...", "predict at the stations of these observations"),
            Flag("heights", "FILE", "the ground's height at the forecast's points, for auto"),
            flags.RUNS, OVERWRITE, RESUME,
        ),
        _PAIRS,
    ),
    Command(
        "update", "Add today's run and the newest observations to a store, and calibrate the run.",
        "update store today.nc --obs latest.csv -o pred.nc",
        (
            Argument("store", "a folder; the first update makes it and fixes the model"),
            replace(_FORECAST, help="new runs; leave out to add observations alone", nargs="*"),
        ),
        (
            replace(OBS, required=False), _optional_output("the new prediction", ".nc or .zarr"),
            OVERWRITE,
            Flag("wait", "SECONDS", "for another update to end (default 3600)", values.number),
        ),
        (flags.MODEL, *_PAIRS),
    ),
    Command(
        "products", "Turn a prediction into quantiles, probabilities and members.",
        "products pred.nc -o products --quantile 0.1,0.5,0.9 --exceedance 15 --members today.nc",
        (Argument("prediction", "from calibrate or predict, or the store of update"),),
        (
            replace(OUTPUT, help="a folder for one file a product, or one file for all"),
            flags.choice("format", "nc,zarr,csv,parquet", "of the files in a folder (default nc)"),
            Flag("status", None, "add each case's status: why it is missing or doubtful"),
            flags.RUNS, OVERWRITE, RESUME,
        ),
        (flags.PRODUCTS, *_ENSEMBLE),
    ),
    Command(
        "verify", "Score predictions and raw ensembles; several are compared on common cases.",
        "verify EMOS=pred.nc runs/ --obs obs.csv --thresholds 10,15",
        (Argument(
            "forecast",
            "PATH or NAME=PATH. Each prediction or file of calibrated members is one forecast, as "
            "are all paths under one name; the other files together are the ensemble called raw",
            "+",
        ),),
        (OBS, _optional_output("all scores and histograms"), OVERWRITE),
        (flags.SCORING, flags.COMPARING, *_PAIRS),
    ),
    Command(
        "tune", "Find the model, window and threshold with the lowest out-of-sample CRPS.",
        "tune runs/ --obs obs.csv --models tn,ln --windows 20,40,80",
        (_FORECAST,), (OBS, _optional_output("the scores"), OVERWRITE),
        (flags.TUNING, _FIXED, *_PAIRS),
    ),
    Command(
        "study", "Tune and compare all models, and write a report that recommends one.",
        "study runs/ --obs obs.csv -o study",
        (_FORECAST,),
        (
            OBS, replace(OUTPUT, metavar="FOLDER", help="for report.html and study.nc"),
            Flag("title", "TEXT", "the heading of the report"), OVERWRITE,
        ),
        (flags.TUNING, flags.JUDGING, _FIXED, *_PAIRS),
    ),
)
# fmt: on
COMMANDS = {command.name: command for command in _COMMANDS}
