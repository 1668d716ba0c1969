"""Run lane functions on arrays, and set up small fitting problems."""

import ctypes

import numpy as np
from llvmlite import binding, ir

from gridemos.core.fitting import Cases, Pools, Windows, fit_windows
from gridemos.core.registry import FAMILIES
from gridemos.core.simd import lanes
from gridemos.core.simd.lanes import WIDTH

DAY = 86_400 * 10**9
SCORES = "crps", "log"
MODELS = [(name, score) for name in ("tn", "ln", "gev", "normal", "tgev") for score in SCORES]


def on_lanes(function, *arrays, dtype=np.float64):
    """The results of ``function``, a list of lanes, as (result, value) for 1-D arrays."""
    precision = lanes.SINGLE if dtype == np.float32 else lanes.DOUBLE
    module = ir.Module()
    declared = ir.FunctionType(ir.VoidType(), [lanes.POINTER] * 2)
    emitted = ir.Function(module, declared, "run")
    builder = ir.IRBuilder(emitted.append_basic_block())
    with lanes.emitting(builder, precision):
        given, found = (lanes.Rows(argument, precision) for argument in emitted.args)
        results = function(*(given[i] for i in range(len(arrays))))
        for i, result in enumerate(results):
            found[i] = result
    builder.ret_void()

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = binding.get_host_cpu_features().flatten()
    target = binding.Target.from_default_triple()
    machine = target.create_target_machine(features=features, opt=0, jit=True)
    with binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine) as engine:
        engine.finalize_object()
        run = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2)(engine.get_function_address("run"))
        inputs = np.array(np.broadcast_arrays(*arrays), dtype)
        size = inputs.shape[1]
        inputs = np.pad(inputs, ((0, 0), (0, -size % WIDTH)), "edge")
        rows = inputs.reshape(len(arrays), -1, WIDTH).transpose(1, 0, 2).copy()
        outputs = np.empty((len(rows), len(results), WIDTH), dtype)
        for row, output in zip(rows, outputs, strict=True):
            run(row.ctypes.data, output.ctypes.data)
    return outputs.transpose(1, 0, 2).reshape(len(results), -1)[:, :size].astype(float)


def synthetic_cases(runs, locations, *, groups=1, seed=0):
    """Wind-like observations, and a table of mean, variance and any group means."""
    rng = np.random.default_rng(seed)
    signal = rng.gamma(5, 1.2, (runs, locations))
    means = signal * rng.lognormal(0, 0.15, (groups, runs, locations))
    variance = rng.gamma(3, 0.3, signal.shape)
    observed = (0.5 + 0.9 * signal) * np.exp(
        np.sqrt(0.6 + variance) * rng.normal(0, 0.18, signal.shape)
    )
    return observed, np.stack([means.mean(0), variance, *means[: groups * (groups > 1)]])


def daily_windows(runs, start, stop, **options):
    """Windows over daily runs, each issued on the day after its last."""
    start, stop = np.atleast_1d(start, stop)
    return Windows(np.arange(runs), start, stop, np.arange(runs) * DAY, stop * DAY, **options)


def family_named(name):
    """A test may give a `Family` wherever a name is asked for."""
    return FAMILIES[name] if isinstance(name, str) else name


def link_rows(name, groups=1):
    centre = (0,) if groups == 1 else tuple(range(2, 2 + groups))
    return centre, (0 if family_named(name).links.spread_statistic == "mean" else 1,)


def fit(name, score, observed, table, windows=None, pools=None, *, groups=1, rows=None, **options):
    """By default one window of all runs, at each location alone."""
    runs, locations = observed.shape
    return fit_windows(
        family_named(name),
        score,
        Cases(observed, table, *(rows or link_rows(name, groups)), groups),
        windows or daily_windows(runs, 0, runs),
        pools or Pools.local(locations),
        **{"min_cases": 10} | options,
    )


def links(name, coefficients, table, rows=None):
    centre_rows, spread_rows = rows or link_rows(name)
    values = iter(coefficients)
    found = [
        next(values) + sum(next(values) * table[row] for row in own)
        for own in (centre_rows, spread_rows) * len(family_named(name).links.components)
    ]
    return *found, np.broadcast_to(next(values, 0.0), found[0].shape)


def score_of_links(name, score, observed, *values):
    """By the family's NumPy formulas, which share no code with the kernel."""
    return family_named(name).training_score(score, observed, *values)


def scores(name, score, coefficients, observed, table, rows=None):
    return score_of_links(name, score, observed, *links(name, coefficients, table, rows))


def assert_same_fits(found, expected):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_array_equal(a, b)


def assert_estimators_agree(*problem, **options):
    kernel, plain = (fit(*problem, **options, plain=plain) for plain in (False, True))
    np.testing.assert_array_equal(kernel.cases, plain.cases)
    np.testing.assert_array_equal(kernel.status, plain.status)
    np.testing.assert_allclose(kernel.score, plain.score, rtol=1e-5)
    np.testing.assert_allclose(kernel.coefficients, plain.coefficients, rtol=1e-3, atol=2e-3)


def degenerate_cases(locations, seed=0):
    """Thirty synthetic runs that are awkward in one way each, by name."""
    observed, table = synthetic_cases(30, locations, seed=seed)
    mean, variance = table
    run = np.arange(30)[:, None]
    cases = {
        "some calms": (np.maximum(observed - 4, 0), mean, variance),
        "mostly calms": (np.maximum(observed - 8, 0), mean, variance),
        "only calms": (0, mean, variance),
        "all zero": (0, 0 * mean, 0),
        "constant observations": (3.3, mean, variance),
        "constant forecasts": (observed, 4.1, 0.7),
        "zero spread": (observed, mean, 0),
        "some zero spread": (observed, mean, variance * (run % 3 > 0)),
        "perfect forecasts": (mean, mean, variance),
        "useless forecasts": (observed, 30 / mean, variance),
        "whole numbers": (np.round(observed / 4), mean, variance),
        "high outlier": (np.where(run == 7, 1e4, observed), mean, variance),
        "low outlier": (np.where(run == 7, 1, observed + 100), mean + 100, variance),
        "forecast outlier": (observed, np.where(run == 7, 1e3, mean), variance),
        "spread outlier": (observed, mean, np.where(run == 7, 1e5, variance)),
    }
    arrays = {key: np.array(np.broadcast_arrays(*c, mean)[:3], float) for key, c in cases.items()}
    return {key: (array[0], array[1:]) for key, array in arrays.items()}
