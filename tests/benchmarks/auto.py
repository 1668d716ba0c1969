"""The skill and the cost of ``preset="auto"``.

    python -m tests.benchmarks.auto [ARCHIVE ...]   skill on the real archives
    python -m tests.benchmarks.auto predictors      skill with the archives' fields, and with noise
    python -m tests.benchmarks.auto cost            time and store size on a synthetic grid
    python -m tests.benchmarks.auto memory          peak memory, and at ten times the points
    python -m tests.benchmarks.auto constants       skill with other values of the constants
    python -m tests.benchmarks.auto selection       the same for those that select among fields
    python -m tests.benchmarks.auto places          skill at stations that are left out of training
    python -m tests.benchmarks.auto grid            time and memory from stations to a large grid

The real archives need ``GRIDEMOS_TEST_DATA``. Gains are in percent of the default's mean score,
out of sample, on every case that the default forecasts.
"""

import dataclasses
import os
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import xarray as xr

import gridemos
from gridemos.core.adaptive.design import Constants
from gridemos.cube.axes import find_axes
from gridemos.fit.adaptive import training

AUTO = {"preset": "auto"}
NORMAL = {"model": "normal"}
DAY = np.timedelta64(1, "D")
#: The first run that is scored, and the default's options.
ARCHIVES = {
    "gefs": ("2019-07", {}),
    "gefs-neon": ("2020", {}),
    "uwme": (None, {}),
    "temperature-ecmwf": (None, NORMAL),
    "temperature-hannover": ("2020", NORMAL),
    "uwme-temperature": ("2004-02-02", NORMAL),
    "rain-frankfurt": ("2014-12-31", {}),
    "rain-innsbruck": (None, {}),
    "rain-uwme": (None, {}),
    "rain-axams": (None, NORMAL),
}
CONSTANTS = {
    "memories": ("bias_memories", "error_memories", "blend_memory", "spread_memory", "lead_reach"),
    "penalties": (
        "mean_penalty", "term_penalty", "season_penalty", "blend_penalty", "spread_penalty"
    ),
    "thresholds": ("outlier", "change", "slope_sd"),
}  # fmt: skip


def load(name):
    folder = Path(os.environ["GRIDEMOS_TEST_DATA"]) / "data" / name
    with xr.open_dataset(folder / "forecast.nc", decode_timedelta=True) as raw:
        moments = [field.load() for field in raw.values()] if len(raw) == 2 else None
    observed = gridemos.open_observations(folder / "observations.nc").load()
    if moments:
        return gridemos.from_moments(*moments), observed
    return gridemos.open_forecast(folder / "forecast.nc").load(), observed


def scored(name, prediction, start):
    """The runs from ``start``, without the analysis at lead 0."""
    axes = find_axes(prediction)
    prediction = prediction.sel({axes.run: slice(start, None)})
    return prediction.isel({axes.lead: slice(1, None)}) if name == "gefs" else prediction


def both(name, forecast, observed, start=None):
    return [
        scored(name, forecast.emos.calibrate(observed, **options), start)
        for options in (AUTO, ARCHIVES[name][1])
    ]


def sums(predictions, score):
    """The total of a score for auto and for the default. A case that auto lacks makes it NaN."""
    auto, default = (score(each).values for each in predictions)
    cases = np.isfinite(default)
    return np.array([auto[cases].sum(), default[cases].sum(), cases.sum()])


def gain(totals):
    return 100 * (1 - totals[0] / totals[1])


def randomised_pit(prediction, observed):
    """A zero lies anywhere in its point mass, so that coverage means the same for rain."""
    pit = prediction.emos.pit(observed)
    if "limits" not in prediction.attrs:
        return pit
    mass = prediction.emos.cdf(0.0)
    return pit.where(pit > mass, mass * np.random.default_rng(0).random(pit.shape)).where(pit >= 0)


def coverage(predictions, observed):
    """Of auto's central 80% and 98% intervals, in percent of the default's cases."""
    pit = randomised_pit(predictions[0], observed)
    pit = pit.where(predictions[1].emos.crps(observed).notnull())
    return [float(100 * (abs(pit - 0.5) < half).sum() / pit.count()) for half in (0.4, 0.49)]


def seven_week_cuts(name, forecast, observed):
    run = find_axes(forecast).run
    times = forecast[run].values
    if times[-1] - times[0] < 200 * DAY:
        return "too short"
    totals = []
    for first in np.linspace(0, np.searchsorted(times, times[-1] - 49 * DAY), 16).astype(int):
        cut = forecast.isel({run: (times >= times[first]) & (times < times[first] + 49 * DAY)})
        if cut.sizes[run] > 25:
            totals.append(sums(both(name, cut, observed), lambda p: p.emos.crps(observed)))
    totals = np.array([each for each in totals if each[2]])
    return f"{gain(totals.sum(axis=0)):.1f} ({(gain(totals.T) < 0).sum()} of {len(totals)} lose)"


def skill(names):
    print("| Archive | Cases | Default CRPS | Auto CRPS | Gain | twCRPS gain ", end="")
    print("| 80% holds | 98% holds | Gain on seven weeks |\n" + "|---" * 9 + "|")
    notes = []
    for name in names:
        forecast, observed = load(name)
        predictions = both(name, forecast, observed, ARCHIVES[name][0])
        crps = sums(predictions, lambda p, o=observed: p.emos.crps(o))
        high = float(observed.quantile(0.95))
        tail = sums(predictions, lambda p, o=observed, x=high: p.emos.twcrps(o, x))
        inner, outer = coverage(predictions, observed)
        print(
            f"| `{name}` | {crps[2]:,.0f} | {crps[1] / crps[2]:.4f} | {crps[0] / crps[2]:.4f} "
            f"| {gain(crps):.1f} | {gain(tail):.1f} | {inner:.1f} | {outer:.1f} "
            f"| {seven_week_cuts(name, forecast, observed)} |",
            flush=True,
        )
        if name.startswith("rain"):
            dry, pit = predictions[0].emos.cdf(0.0), predictions[0].emos.pit(observed)
            chance, wet = (float(x.where(pit >= 0).mean()) for x in (1 - dry, pit > dry + 1e-9))
            notes.append(f"{name}: mean chance of rain {chance:.3f}, share of wet days {wet:.3f}")
    print("", *notes, sep="\n")


def unobserved(name, forecast, observed, fifth):
    """Auto's and the regional fit's predictions for every fifth station, trained on the others."""
    left_out = np.arange(forecast.sizes["station"]) % 5 == fifth
    known = observed.where(xr.DataArray(~left_out, dims="station"))
    start, default = ARCHIVES[name]
    regional = {"model": "csg0"} if name.startswith("rain") else default
    return [
        scored(name, forecast.emos.calibrate(known, **options), start).isel(station=left_out)
        for options in (AUTO, regional | {"pooling": "regional"})
    ]


def places():
    print("| Archive | Fifth | Cases | Regional CRPS | Auto CRPS | Gain | Each fifth ", end="")
    print("| 80% holds | 98% holds |\n" + "|---" * 9 + "|")
    temperature, rain = load("uwme-temperature"), load("rain-uwme")
    ecmwf, neon, tenth = load("temperature-ecmwf"), load("gefs-neon"), slice(None, None, 10)
    for name, note, (forecast, observed) in (
        ("uwme-temperature", "", temperature),
        ("uwme-temperature", ", no heights", [c.drop_vars("elevation") for c in temperature]),
        # The archive has no longitudes, so the stations are put on one meridian.
        ("rain-uwme", ", by latitude", [c.assign_coords(longitude=0 * c.latitude) for c in rain]),
        ("temperature-ecmwf", ", last 700 runs", (ecmwf[0][-700:], ecmwf[1])),
        ("gefs-neon", ", every tenth lead", (neon[0].isel(forecast_period=tenth), neon[1])),
    ):
        totals = []
        for fifth in range(min(5, forecast.sizes["station"])):
            here = observed.isel(station=slice(fifth, None, 5))
            predictions = unobserved(name, forecast, observed, fifth)
            crps = sums(predictions, lambda p, o=here: p.emos.crps(o))
            pit = randomised_pit(predictions[0], here)
            pit = pit.where(predictions[1].emos.crps(here).notnull())
            totals.append([*crps, *(int((abs(pit - 0.5) < x).sum()) for x in (0.4, 0.49))])
        totals = np.array(totals)
        each = ", ".join(f"{x:.1f}" for x in gain(totals.T))
        rows = [("first", totals[0], "")] * (not note) + [("all", totals.sum(axis=0), each)]
        for label, total, gains in rows:
            auto, regional, _, inner, outer = total / total[2]
            print(
                f"| `{name}`{note} | {label} | {total[2]:,.0f} | {regional:.3f} | {auto:.3f} "
                f"| {gain(total):.1f} | {gains} | {100 * inner:.1f} | {100 * outer:.1f} |",
                flush=True,
            )


def to_grid():
    """One lead of a lazy synthetic grid, written to Zarr, against regional coefficients."""
    chunks = {"forecast_reference_time": 1, "latitude": 250}
    for stations, rows in ((100, 1000), (10_000, 1000), (10_000, 4000)):
        forecast, observed = gridemos.datasets.synthetic_stations(
            stations=stations, days=20, leads=[24], gaps=False
        )
        grid = gridemos.datasets.synthetic_grid(shape=(rows, 1000), days=20, chunks=chunks)[0][-1]
        found = []
        for options in (AUTO, {"pooling": "regional"}):
            fitted = forecast.emos.fit(observed, runs="latest", **options)
            grid[..., :2, :2].emos.predict(fitted).compute()  # compiles
            with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=2):

                def work(name, grid=grid, fitted=fitted, folder=folder):
                    gridemos.write(grid.emos.predict(fitted), f"{folder}/{name}.zarr")

                seconds = processor_time(lambda: work("timed"))
                tracemalloc.start()
                work("traced")
                found.append(f"{seconds:.1f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
                tracemalloc.stop()
        print(f"{stations:,} stations, {rows * 1000:,} points: {found[0]}; regional {found[1]}")


def fields_of(name):
    path = Path(os.environ["GRIDEMOS_TEST_DATA"]) / "data" / name / "predictors.nc"
    return xr.load_dataset(path, decode_timedelta=True)


def predictors():
    for name in ("gefs-neon", "temperature-hannover"):
        (forecast, observed), (start, default) = load(name), ARCHIVES[name]
        predictions = [
            scored(name, forecast.emos.calibrate(observed, **options), start)
            for options in (AUTO | {"predictors": fields_of(name)}, default)
        ]
        crps = sums(predictions, lambda p, o=observed: p.emos.crps(o))
        inner, outer = coverage(predictions, observed)
        print(
            f"{name} with its fields: gain {gain(crps):.1f}, holds {inner:.1f} and {outer:.1f}",
            flush=True,
        )

    forecast, observed = load("rain-axams")
    run = find_axes(forecast).run
    for fields in (None, fields_of("rain-axams")):
        past, later = (forecast.sel({run: s}) for s in (slice("2008"), slice("2009", None)))
        fitted = past.emos.fit(observed, window=None, predictors=fields, **AUTO)
        crps = later.emos.predict(fitted, predictors=fields).emos.crps(observed).mean()
        print(f"rain-axams, fitted up to 2008, {len(fields or ())} fields: CRPS {float(crps):.4f}")

    rng = np.random.default_rng(0)
    for name in ARCHIVES:
        forecast, observed = last_years(name)
        like = forecast.isel({find_axes(forecast).member: 0}, drop=True).drop_attrs()
        noise = {f"noise_{i}": like.copy(data=rng.normal(size=like.shape)) for i in range(50)}
        predictions = [
            forecast.emos.calibrate(observed, predictors=p, **AUTO) for p in (noise, None)
        ]
        crps = sums(predictions, lambda p, o=observed: p.emos.crps(o))
        print(f"{name} with 50 fields of noise: CRPS {-gain(crps):+.2f}%", flush=True)


def last_years(name, runs=800):
    forecast, observed = load(name)
    return forecast.isel({find_axes(forecast).run: slice(-runs, None)}), observed


def with_constants(values):
    usual_design = training.design_for

    def design_for(*arguments):
        return dataclasses.replace(usual_design(*arguments), constants=values)

    return mock.patch.object(training, "design_for", design_for)


def constants_of_fields():
    """Those of the selection, halved and doubled, on three archives with their fields."""
    names = "gefs-neon", "temperature-hannover", "rain-axams"

    def mean_crps(name, **values):
        forecast, observed = last_years(name)
        with with_constants(Constants(**values)):
            prediction = forecast.emos.calibrate(observed, predictors=fields_of(name), **AUTO)
        return float(prediction.emos.crps(observed).mean())

    usual = np.array([mean_crps(name) for name in names])
    print("Rise in CRPS, in percent:", *names)
    for constant in ("evidence", "lightening", "least_field_penalties"):
        for factor in (0.5, 2):
            value = {constant: np.multiply(getattr(Constants(), constant), factor)}
            rise = 100 * (np.array([mean_crps(name, **value) for name in names]) / usual - 1)
            print(f"{constant} × {factor}:", *(f"{x:+.2f}" for x in rise), flush=True)


def constants():
    """Each group of constants made smaller and larger, on the last 450 runs of six archives."""
    names = [*list(ARCHIVES)[:2], *list(ARCHIVES)[3:7]]
    archives = {name: last_years(name, 450) for name in names}

    def mean_crps(values):
        with with_constants(values):
            for name, (forecast, observed) in archives.items():
                prediction = forecast.emos.calibrate(observed, **AUTO)
                yield float(scored(name, prediction, ARCHIVES[name][0]).emos.crps(observed).mean())

    usual, changes = np.array(list(mean_crps(Constants()))), {}
    print("Rise in CRPS, in percent:", *names)
    for group, fields in CONSTANTS.items():
        for factor in (2 / 3, 1.5) if group == "thresholds" else (0.5, 2):
            scaled = {name: np.multiply(getattr(Constants(), name), factor) for name in fields}
            rise = 100 * (np.array(list(mean_crps(Constants(**scaled)))) / usual - 1)
            changes[label := f"{group} × {factor:.2g}"] = rise
            print(f"{label:>18}", *(f"{x:+6.2f}" for x in rise), flush=True)
    table = np.array(list(changes.values()))
    for i, name in enumerate(names):
        best = np.delete(table, i, axis=1).mean(axis=1).argmin()
        print(f"Left out {name}: the others choose {list(changes)[best]}, {table[best, i]:+.2f}")


def processor_time(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def cost(shape=(250, 400), days=120):
    forecast, observed = gridemos.datasets.synthetic_grid(shape=shape, days=days + 7, members=11)
    run = find_axes(forecast).run
    found = {}
    for label, options in (("default", {}), ("auto", AUTO)):
        forecast[:12].emos.calibrate(observed, **options)  # compiles
        hindcast = processor_time(lambda o=options: forecast.emos.calibrate(observed, **o))
        with tempfile.TemporaryDirectory() as store:

            def update(runs, store=store, options=options):
                times = forecast[run].values[runs]
                known = observed.sel(time=slice(np.min(times) - DAY, np.max(times)))
                gridemos.update(store, forecast[runs], known, runs="latest", **options)

            seeding = processor_time(lambda: update(slice(days)))
            week = sum(processor_time(lambda d=d: update(days + d)) for d in range(7))
            sizes = {
                table.name: sum(f.stat().st_size for f in table.rglob("*") if f.is_file()) // 10**6
                for table in Path(store).glob("[a-z]*")
            }
        found[label] = np.array([hindcast, seeding, week])
        print(
            f"{label}: hindcast, seeding, a week of updates {found[label].round(1)} s; MB {sizes}"
        )
    print(f"auto over default: {(found['auto'] / found['default']).round(1)}", flush=True)


def memory(shape=(250, 400)):
    for points in (shape, (10 * shape[0], shape[1])):
        chunks = {"forecast_reference_time": 1, "latitude": shape[0], "longitude": shape[1]}
        lazy = gridemos.datasets.synthetic_grid(shape=points, days=14, members=3, chunks=chunks)
        with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=2):
            tracemalloc.start()
            gridemos.write(lazy[0].emos.calibrate(lazy[1], **AUTO), f"{folder}/prediction.zarr")
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        print(f"lazy hindcast on {points[0] * points[1]:,} points: peak {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gridemos.errors.GridemosWarning)  # the default ill suits rain
    parts = {
        "predictors": predictors,
        "cost": cost,
        "memory": memory,
        "constants": constants,
        "selection": constants_of_fields,
        "places": places,
        "grid": to_grid,
    }
    words = sys.argv[1:]
    parts[words[0]]() if words and words[0] in parts else skill(words or ARCHIVES)
