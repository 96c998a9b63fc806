"""What a folder or a pattern holds: one dataset with a layout of its own, or a table's parts."""

import os
import posixpath
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from itertools import islice

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.views.checks import listed
from ncca_scale.views.limits import MAX_PARTS
from ncca_scale.views.locations import ZARR_MARKS, Location, is_folder, natural
from ncca_scale.views.parts import check_part_count

BINARY = (
    *(".zarr", ".zip", ".npy", ".npz", ".h5", ".hdf5", ".h5ad", ".h5mu", ".loom", ".mat", ".nc"),
    *(".nc4", ".parquet", ".pq", ".arrow", ".arrows", ".feather", ".ipc", ".safetensors", ".xlsx"),
)
_JSON = (".jsonl", ".ndjson", ".json")
_PARTS = (*BINARY, ".csv", ".tsv", ".mtx", *_JSON[:2])
_PARTS_IF_ALONE = (".txt", ".json", ".dat", "")  # Beside other files, these are notes.
_LOGGED = {  # Their folders keep files that are no longer part of the table.
    r"_delta_log/.*": "Delta Lake",
    r"metadata/([^/]*\.metadata\.json(\.gz)?|version-hint\.text)": "Iceberg",
    r"\.hoodie/.*": "Hudi",
    r"snapshot/snapshot-\d+": "Paimon",
    r"_versions/[^/]*\.manifest": "Lance",
    r"_spark_metadata/.*": "Spark streaming",
}
_LOGS = ("_delta_log", "metadata", ".hoodie", "snapshot", "_versions", "_spark_metadata")
_MATRIX = re.compile(r"([^/]*)matrix\.mtx(\.gz)?")
_FEATURES = ("features.tsv", "genes.tsv", "peaks.bed")


def is_dataset(names: Collection[str]) -> bool:
    """Whether the files at these paths below a folder are one input, and make no sense singly."""
    zarr = any(mark in names for mark in ZARR_MARKS)
    return zarr or bool(_table_format(names)) or len(tenx_triples(names)) == 1


def tenx_triples(names: Collection[str]) -> list[tuple[str, str, str]]:
    """Return each matrix of 10x Genomics with its barcodes and features. They share a prefix."""
    triples = []
    for matrix in filter(None, map(_MATRIX.fullmatch, names)):
        barcodes, features = (
            [name for s in stems for end in (".gz", "") if (name := matrix[1] + s + end) in names]
            for stems in (["barcodes.tsv"], _FEATURES)
        )
        if barcodes and features:
            triples.append((matrix[0], barcodes[0], features[0]))
    return triples


def layout_of(url: str, name: str) -> str | None:
    """Return the module that reads a folder as a whole, if one does."""
    if (table := _table_at(url)) == "Delta Lake":
        return "delta"
    if table:
        raise InputError(
            f"{name} is a table in the {table} format, which ncca-scale does not read. Its folder "
            "may keep rows that were deleted: export the current snapshot as Parquet."
        )
    return "matrix_market" if tenx_triples(storage.children(url)) else None


def parts_of(location: Location, name: str, warn: Callable[[str], None]) -> list[str]:
    """Return the URLs of a table's parts, in natural order."""
    matches = location.matches()
    found = (part for url in matches or [location.url] for part in _walk(url, (), bool(matches)))
    files = sorted(islice(found, MAX_PARTS + 1), key=natural)
    check_part_count(name, len(files))
    _check_outside_tables(files, name)
    parts = [url for url in files if ending_of(url) in _PARTS and not url.endswith(".ids.npy")]
    if parquet := [url for url in files if is_parquet(url)]:
        parts = parquet if not matches or len(parquet) >= len(parts) else parts
    elif not parts:
        parts = [url for url in files if matches or _is_numbered_text(url)]
    if not parts or location.url.endswith(".zarr") > bool(matches):
        names = storage.children(location.url)
        holds = f"It holds {listed(names, 10)}" if names else "It is empty"
        raise InputError(
            f"{name} is a folder with neither zarr metadata nor the parts of a table. {holds}. "
            "Name a file inside it, or finish writing the store."
        )
    _check_series(parts, name, warn, chosen=bool(matches), parquet=parts == parquet)
    return parts


def ending_of(url: str) -> str:
    """Return what follows a name's last point, apart from an ending for compression."""
    return posixpath.splitext(re.sub(r"\.(gz|bz2|xz)$", "", url.lower()))[1]


def is_parquet(url: str) -> bool:
    ending = ending_of(url)
    if ending in _PARTS or is_folder(url):
        return ending in (".parquet", ".pq")
    return storage.read_bytes(url, 0, 4) == b"PAR1"


def is_json(head: bytes, ending: str) -> bool:
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if ending in _JSON:
        return ending != ".json" or text.startswith((b"{", b"["))
    return bool(re.match(rb'\{\s*"[^"\n]*"\s*:|\[\s*(\{\s*"|\[|-?[\d.]+\s*,)', text))


def _is_numbered_text(url: str) -> bool:
    return ending_of(url) in _PARTS_IF_ALONE and bool(re.search(r"\d", posixpath.basename(url)))


def _table_format(names: Collection[str]) -> str | None:
    found = (table for mark, table in _LOGGED.items() for n in names if re.fullmatch(mark, n))
    return next(found, None)


def _table_at(url: str) -> str | None:
    logs = [log for log in _LOGS if storage.exists(f"{url}/{log}")]
    inside = [f"{log}/{name}" for log in logs for name in storage.children(f"{url}/{log}") or [""]]
    return _table_format(inside)


def _walk(url: str, above: tuple[str, ...], matched: bool = False) -> Iterator[str]:
    """Yield the visible files and zarr stores. Links are followed, but not in a circle."""
    if not storage.is_local(url):
        names = [name for name in storage.files(url) if not name.endswith("/")]
        stores = tuple(n.rpartition("/")[0] + "/" for n in names if n.endswith(ZARR_MARKS))
        for name in {next((s[:-1] for s in sorted(stores) if n.startswith(s)), n) for n in names}:
            if not re.search(r"/[._]", name):
                yield url + name
    elif not os.path.isdir(url):
        if not os.path.exists(url):
            raise FileNotFoundError(f"the link {url} leads nowhere")
        yield url
    elif (above or matched) and is_dataset(storage.children(url)):
        yield url
    elif (real := os.path.realpath(url)) not in above:
        for name in storage.children(url):
            if not name.startswith((".", "_", "~$")):
                yield from _walk(f"{url}/{name}", (*above, real))


def _check_outside_tables(files: list[str], name: str) -> None:
    """A table's log says which files count, so none is read around it."""
    folders = set()
    for url in (url for url in files if ending_of(url) not in {*_PARTS} - {".parquet", ".pq"}):
        folder = posixpath.dirname(url)
        while "=" in posixpath.basename(folder):
            folder = posixpath.dirname(folder)
        folders.add(folder.removesuffix("/data"))
    for folder in sorted(folders):
        if table := _table_at(folder):
            raise InputError(
                f"{name} has files of the {table} table {storage.redact(folder)}, among which "
                "may be deleted ones. Name the table's own folder."
            )


def _check_series(
    parts: list[str], name: str, warn: Callable[[str], None], chosen: bool, parquet: bool
) -> None:
    """Check that the names are those of one numbered series, with no number left out."""
    top = len(posixpath.commonprefix(parts).rpartition("/")[0]) + 1
    names = [part[top:] for part in parts]
    forms = Counter(re.sub(r"[0-9a-f-]{32,}|(?<==)[^/]*|\d+", "*", short) for short in names)
    several = sum(count > 1 for count in forms.values()) > 1
    if not parquet and (len(set(map(ending_of, names))) > 1 or (several and not chosen)):
        raise InputError(
            f"{name} holds several kinds of files: {listed(sorted(forms), 8)}. Name one, or add "
            "such a pattern to the path."
        )
    if len(forms) > 1 and not chosen and (several or not parquet):
        warn(
            f"{name}: {listed(names)} were read as the parts of one table, though their names "
            "differ. Confirm that with a pattern that ends in *, or name one file."
        )
    numbers = [re.findall(r"\d+", short) for short in names]
    if len(forms) == 1 and not parquet and len({*map(len, numbers)}) == 1:
        varying = [{*map(int, at)} for at in zip(*numbers, strict=True) if len({*at}) > 1]
        for found in varying if len(varying) == 1 else ():
            if len(found) < max(found) - min(found) + 1 < 1.5 * len(found):
                lacking = min(set(range(min(found), max(found))) - found)
                warn(f"{name} has no part number {lacking}. Check that it is complete.")
