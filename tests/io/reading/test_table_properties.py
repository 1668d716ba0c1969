"""Seeded properties of the table reader, on synthetic tables."""

import contextlib
import datetime
import random

import numpy as np
import pandas as pd
import pytest

from gridemos import open_forecast, open_observations
from gridemos.errors import InputError
from gridemos.io.open import read_observations
from gridemos.io.reading.tables import rows
from gridemos.io.reading.tables.dates import parse_times

pytestmark = pytest.mark.filterwarnings("ignore::gridemos.errors.GridemosWarning")

SEEDS = [
    "station,time,wind (kt),lat,lon\nA,2020-01-01 00:00,1.5,1,2\nB,2020-01-01 06:00+01:00,2,3,4\n",
    "#YY MM DD hh mm WSPD\n#yr mo dy hr mn m/s\n2020 01 01 00 50 5.5\n2020 01 02 00 50 MM\n",
    "init_time;lead (h);m1;m2;unit\n13.01.2020;24;1,5;2;kt\n14.01.2020;24;3;4,5;m/s\n",
    "latitude,longitude,utc_offset_seconds\n1,2,3600\n\ndate,hour,a,b\n20200101,6,1,2\n",
    "# units: mm\n| run | step | member | value |\n| 2020-01-01 | 6h | 1 | T |\n"
    "| 2020-01-01 | 6h | 2 | 3 |",
]  # fmt: skip
INSERTS = [
    *',;|\t \n"#-+.:/()0T\0\r²٣é',
    "",
    "nan",
    "inf",
    "1e999",
    "9" * 25,
    "time",
    "station",
    "UTC",
]


def damaged(generator):
    text = generator.choice(SEEDS)
    for _ in range(generator.randint(1, 4)):
        start = generator.randrange(len(text) + 1)
        stop = start + generator.choice([0, 0, 1, 2, 10])
        text = text[:start] + generator.choice(INSERTS) + text[stop:]
    return text.encode()


@pytest.mark.parametrize("seed", range(4))
def test_any_input_gives_a_cube_or_an_input_error(tmp_path, seed):
    generator, path, cubes = random.Random(seed), tmp_path / "table.csv", 0
    for _ in range(40):
        content = damaged(generator) if generator.random() < 0.9 else generator.randbytes(60)
        path.write_bytes(content)
        for read in (open_observations, open_forecast):
            try:
                cubes += read(path).dtype.kind == "f"
            except InputError as error:
                assert error.__cause__ is None, content  # noqa: PT017 (no fault in disguise)
    assert cubes


@pytest.mark.parametrize("seed", range(3))
def test_both_ways_of_splitting_rows_agree(tmp_path, monkeypatch, seed):
    generator, path = random.Random(seed), tmp_path / "table.csv"

    def outcome():
        with contextlib.suppress(InputError):
            array = read_observations(path)
            return array.fillna(-1).values.tolist(), array.time.values.tolist()

    for _ in range(30):
        path.write_bytes(damaged(generator))
        expected = outcome()
        with monkeypatch.context() as patch:
            patch.setattr(rows, "_regular_rows", lambda *_: None)
            assert outcome() == expected, path.read_bytes()


@pytest.mark.parametrize(("delimiter", "decimals"), [(",", 1), (";", 8), ("\t", 8), (" ", 2)])
def test_a_table_in_many_blocks_gives_its_values_back(tmp_path, monkeypatch, delimiter, decimals):
    generator = np.random.default_rng(decimals)
    times = pd.date_range("2020", periods=60, freq="h").strftime("%Y-%m-%dT%H:%M")
    values = generator.gamma(3, 2, (60, 5)).round(decimals)
    values[generator.random(values.shape) < 0.1] = np.nan
    ids = [f"0{n}" for n in range(5)]
    index = pd.MultiIndex.from_product([times, ids], names=["time", "station"])
    frame = pd.Series(values.ravel(), index, name="wind").sample(frac=1, random_state=0)
    lines = frame.to_csv(sep=delimiter, na_rep="NA").splitlines(keepends=True)
    for position, line in ((50, "\n"), (120, '# a "remark\n'), (200, lines[0])):
        lines.insert(position, line)
    (tmp_path / "table.csv").write_text("".join(lines))
    monkeypatch.setattr(rows, "_BLOCK_BYTES", 900)
    observed = read_observations(tmp_path / "table.csv")
    np.testing.assert_array_equal(observed, values)
    assert observed.station.values.tolist() == ids

    lines[250] = lines[250].rstrip() + f"{delimiter}7\n"
    (tmp_path / "table.csv").write_text("".join(lines))
    with pytest.raises(InputError, match="Line 251 has 4 fields"):
        read_observations(tmp_path / "table.csv")


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y%m%d%H%M%S",
        "%d.%m.%Y %H:%M:%S",
        "%a, %d %b %Y %I:%M:%S %p",
        "%B %d %Y %X%z",
    ],
)
def test_dates_agree_with_the_standard_library(pattern):
    generator = random.Random(0)
    zones = [datetime.timezone(datetime.timedelta(minutes=30 * n)) for n in range(-5, 5)]
    moments = [
        datetime.datetime.fromtimestamp(
            generator.randrange(2**31), generator.choice(zones) if "%z" in pattern else datetime.UTC
        )
        for _ in range(300)
    ]
    parsed = parse_times(pd.Series([moment.strftime(pattern) for moment in moments]))
    assert (parsed.astype("i8") / 1e9).round().tolist() == [
        moment.timestamp() for moment in moments
    ]
