"""The cost of starting a store from a synthetic archive, beside that of the fit alone.

Run as ``python -m tests.benchmarks.seeding``. Times are CPU seconds, the least of three.
"""

import tempfile
import time

import gridemos


def cpu_seconds(work):
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            start = time.process_time()
            work(folder)
            times.append(time.process_time() - start)
    return min(times)


def main():
    forecast, observations = gridemos.datasets.synthetic_stations(
        stations=100_000, days=400, leads=(24,), members=3
    )
    fit = cpu_seconds(lambda _: forecast.emos.calibrate(observations, runs="latest"))
    seed = cpu_seconds(lambda store: gridemos.update(store, forecast, observations, runs="latest"))
    print(f"fit {fit:.2f} s, seeding {seed:.2f} s: {seed / fit:.1f} times")


if __name__ == "__main__":
    main()
