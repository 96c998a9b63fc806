"""Signs that a file's writer has not finished with it."""

import os
import zipfile
from contextlib import suppress

import psutil

from ncca_scale.jobs.batch.listing import File
from ncca_scale.views.formats.npy import read_header
from ncca_scale.views.locations import open_file


def cut_short(file: File) -> str | None:
    """Return why a file is only the start of one, where its format can tell."""
    if file.size == 0:
        return "it is empty"
    with open_file(file.url) as opened:
        magic = opened.read(6)
        if magic == b"\x93NUMPY":
            opened.seek(0)
            with suppress(ValueError):  # A damaged header is for the reader to explain.
                promised = read_header(opened, file.url).n_bytes + opened.tell()
                if file.size < promised:
                    return f"it has {file.size:,} of the {promised:,} bytes in its header"
        elif magic.startswith(b"PAR1"):
            opened.seek(file.size - 4)
            if opened.read(4) != b"PAR1":
                return "it has no Parquet footer"
        elif magic.startswith(b"PK\x03\x04") and not zipfile.is_zipfile(opened):
            return "its zip archive has no index"
    return None


def open_for_writing() -> set[str]:
    """Return the files that processes on this machine are writing, as far as Linux shows them."""
    return {
        os.path.realpath(file.path)
        for process in psutil.process_iter(["open_files"])
        for file in process.info["open_files"] or ()
        if getattr(file, "mode", "r") != "r"
    }
