"""Unpack gzip, bzip2, xz and zip, up to a stated size."""

import bz2
import gzip
import lzma
import re
import zipfile
from typing import IO

from gridemos.errors import InputError
from gridemos.io.reading.request import listing

#: The most that a compressed file may unpack to. A table is unpacked into memory, and a GRIB or
#: NetCDF file into the temporary folder.
MOST_TABLE_BYTES = 2**30
MOST_BINARY_BYTES = 2**33

_STREAMS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_ZIP = b"PK\x03\x04"


def is_compressed_stream(head: bytes) -> bool:
    """Whether a file that begins so is gzip, bzip2 or xz."""
    return any(re.match(magic, head) for magic in _STREAMS)


def unpacking(file: IO[bytes]) -> IO[bytes]:
    """A file that reads as what ``file`` holds, or ``file`` itself if it is not compressed."""
    head = file.read(8)
    file.seek(0)
    for magic, library in _STREAMS.items():
        if re.match(magic, head):
            return library.open(file)
    if not head.startswith(_ZIP):
        return file
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError("This is a spreadsheet. Save it as CSV.")
    # The DWD ships its table with a dozen files of station history.
    names = [name for name in names if name.startswith("produkt_")] or names
    if len(names) != 1:
        raise InputError(f"The archive holds {listing(names)}. Unpack it and name the table.")
    return archive.open(names[0])


def copy_unpacked(unpacked: IO[bytes], target: IO[bytes], limit: int) -> None:
    """Copy the result of `unpacking`, and stop as soon as it passes ``limit`` bytes."""
    while block := unpacked.read(2**22):
        if target.tell() + len(block) > limit:
            raise InputError(
                f"The file unpacks to more than the limit of {limit / 2**30:g} GiB. If that is "
                "its true size, unpack it yourself: the limit is for compressed files only."
            )
        target.write(block)
