"""Check a command's output paths first, and write to them last."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from gridemos.cli.console import Console
from gridemos.cli.flags import Given
from gridemos.cli.summary import Summary
from gridemos.errors import InputError
from gridemos.io.results import open_result
from gridemos.io.write import write_many
from gridemos.io.writing.paths import check_target, is_table, staging_of

_INPUT_OPTIONS = ("forecast", "obs", "members", "stations")
_FILE_SUFFIX = re.compile(
    r"\.(csv|tsv|txt|json|parquet|xlsx?|gri?b2?|h5|png|pdf|html?|nc4?|zarr)", re.I
)


class Outputs:
    """The paths that a command will write. Unusable ones are refused here, before any work."""

    def __init__(
        self, given: Given, paths: Iterable[str | None] = (), *, tables: Iterable[str | None] = ()
    ) -> None:
        """``paths`` get results that gridemos reads again; ``tables`` may be CSV or Parquet."""
        self.paths = [path for path in paths if path is not None]
        for path in filter(is_table, self.paths):
            raise InputError(
                f"{path} would be a table, which other commands cannot use. End the name in .nc "
                "or .zarr; gridemos products makes tables of a prediction."
            )
        self.paths += [path for path in tables if path is not None]
        self._overwrite, self._resume = given.get("overwrite", False), given.get("resume", False)
        # A folder of input counts as a whole: a result in it would be read as input next time.
        self._inputs = [path for option in _INPUT_OPTIONS for path in given.get(option, ())]
        self._targets = self.protect([])
        if len(set(self._targets)) < len(self._targets):
            raise InputError(f"Two of the outputs {', '.join(self.paths)} are the same file.")

    def protect(self, sources: Iterable[str]) -> list[Any]:
        """Refuse to replace any of these files too."""
        self._inputs += sources
        return [check_target(path, self._overwrite, self._inputs) for path in self.paths]

    def write(
        self,
        results: Mapping[str, xr.Dataset | xr.DataArray],
        also: Any = None,
        check: Callable[[Any], None] = lambda _: None,
    ) -> Any:
        """Write the results and compute ``also`` in one pass; ``check(also)`` may veto it."""
        if not results:
            (computed,) = dask.compute(also)
            check(computed)
            return computed
        return write_many(
            results,
            also=also,
            check=check,
            inputs=self._inputs,
            overwrite=self._overwrite,
            resume=self._resume,
        )

    def write_and_sum_up(
        self,
        results: Mapping[str, xr.Dataset],
        summary: Summary,
        console: Console,
        otherwise: str = "No file was written.",
    ) -> None:
        """Write, unless nothing at all could be fitted, and print the summary."""
        if self._resume and any(staging_of(target).stages() for target in self._targets):
            self.write(results)
            # Counting on the way would compute the finished blocks again.
            console.note("The job was resumed, so the summary counts only what the files hold.")
            summary = Summary()
            for stored in (open_result(path) for path in results if not is_table(path)):
                if stored.attrs.get("gridemos_kind") in ("coefficients", "prediction"):
                    summary.add_result(stored)
            (counts,) = dask.compute(summary.counts)
            summary.require_some_result(counts, "The output holds only the reasons.")
        else:
            vet = partial(summary.require_some_result, consequence=otherwise)
            counts = self.write(results, summary.counts, vet)
        console.result(summary.text(counts, results))


def require_folder(output: str, remedy: str) -> None:
    """Refuse to make a folder with a name such as out.csv, by which a file was meant."""
    if _FILE_SUFFIX.fullmatch(Path(output).suffix) and not Path(output).is_dir():
        raise InputError(f"{output} looks like a file, but would become a folder. {remedy}")
