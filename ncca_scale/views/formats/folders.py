"""What a folder or a pattern holds: one dataset with a layout of its own, or a table's parts."""

import os
import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from itertools import accumulate

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.views.checks import Warn, listed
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
# Never rows: what editors, file managers and checksums leave.
_LITTER = re.compile(r"/(\.[^/]*/|\._|~\$|__MACOSX/|_delta_log/)|(\.crc|_\$folder\$)$")
# A writer's unfinished or earlier work. Hadoop hides a name with "_", unless it is a partition.
_LEFTOVER = re.compile(r"/_temporary/|(?i:\.tmp[./]|\.(tmp|part|partial|bak|inprogress)$)|~$")
_HIDDEN = re.compile(rf"/\.|/_(?![^/]*=)|{_LEFTOVER.pattern}")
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


def parts_of(location: Location, name: str, warn: Warn) -> list[str]:
    """Return the URLs of a table's parts, in natural order: the same for a folder or a pattern."""
    matches = location.matches()
    top = location.top() if matches else location.url
    files = _files(matches or [top], top, name)
    _check_outside_tables(files, name)
    shown = [url for url in files if not _HIDDEN.search(url[len(top) :])]
    if not shown and matches:  # The pattern asks for them.
        shown = [url for url in files if not _LEFTOVER.search(url[len(top) :])]
    parts = [url for url in shown if _is_part(url)]
    if parquet := [url for url in shown if is_parquet(url)]:
        others = {*parts} - {*parquet}
        depth = min(url.count("/") for url in parquet)
        minor = len(others) <= len(parquet) and all(url.count("/") >= depth for url in others)
        parts = parquet if minor else sorted({*parquet, *others}, key=natural)
    elif not parts and matches and not location.url.endswith("*"):
        parts = shown
    elif not parts:
        parts = [url for url in shown if _is_numbered_text(url)] or (shown if matches else [])
    if not parts or location.url.endswith(".zarr") > bool(matches):
        names = storage.children(location.url) or [url[len(top) + 1 :] for url in files]
        holds = f"It holds {listed(names, 10)}" if names else "It is empty"
        raise InputError(
            f"{name} is a folder with neither zarr metadata nor the parts of a table. {holds}. "
            "Name a file inside it, or finish writing the store."
        )
    _check_series(parts, name, warn, chosen=bool(matches), parquet=parts == parquet)
    if left_out := [url[len(top) + 1 :] for url in _like_parts(files, parts)]:
        warn(
            f"{name}: left out {listed(left_out)}, as hidden, unfinished or of another kind. If "
            "it belongs to the table, name it as the other parts are."
        )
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


def _is_part(url: str) -> bool:
    return (ending_of(url) in _PARTS and not url.endswith(".ids.npy")) or _is_store(url)


def _is_store(url: str) -> bool:
    return ending_of(url) not in _PARTS and is_folder(url)


def _like_parts(files: list[str], parts: list[str]) -> list[str]:
    """Return the files that were not taken, and may hold rows that no part has."""
    stems = {_stem(url) for url in parts}
    forms = {_form(posixpath.basename(stem)) for stem in stems}
    endings, taken = {*map(ending_of, parts)} - {""}, {*parts}
    return [
        url
        for url in files
        if url not in taken
        and not (_stem(url) in stems and (url.endswith(".ids.npy") or not _is_part(url)))
        and (
            _is_part(url)
            or ending_of(url) in endings
            or _form(posixpath.basename(_stem(url))) in forms
        )
    ]


def _stem(url: str) -> str:
    folder, _, name = url.rpartition("/")
    return f"{folder}/" + re.sub(r"^[._]+|(\.[a-zA-Z]\w*)*~?$", "", name)


def _form(name: str) -> str:
    return re.sub(r"[0-9a-f-]{32,}|(?<==)[^/]*|\d+", "*", name)


def _files(roots: list[str], top: str, name: str) -> list[str]:
    """Return each file and store at or under ``roots`` once, by whichever path is shortest."""
    matched, found = {*roots}, dict[str, str]()
    for root in roots:
        above = accumulate(root.split("/")[:-1], "{}/{}".format)
        for url in _walk(root, (), root != top) if matched.isdisjoint(above) else ():
            if not _LITTER.search(url[len(top) :]):
                real = os.path.realpath(url) if storage.is_local(url) else url
                found[real] = min(found.get(real, url), url, key=lambda u: (u != real, len(u)))
                check_part_count(name, len(found))
    return sorted(found.values(), key=natural)


def _walk(url: str, above: tuple[str, ...], matched: bool = False) -> Iterator[str]:
    """Yield files, and folders that are one input. Links are followed, but not in a circle."""
    if not storage.is_local(url):
        folders = defaultdict(set)
        for folder, _, name in (path.rpartition("/") for path in storage.files(url)):
            folders[folder].add(name)
        whole = {f for f, names in folders.items() if (f or matched) and is_dataset(names)}
        for folder, names in folders.items():
            if inside := whole.intersection(accumulate(folder.split("/"), "{}/{}".format)):
                yield url + min(inside)
            else:
                yield from (f"{url}{folder}/{name}" for name in names if name)
        if folders == {"": {""}} and not is_folder(url):
            yield url
    elif not os.path.isdir(url):
        if not os.path.exists(url) and not _HIDDEN.search("/" + posixpath.basename(url)):
            raise FileNotFoundError(f"the link {url} leads nowhere")
        yield url
    elif (above or matched) and is_dataset(storage.children(url)):
        yield url
    elif (real := os.path.realpath(url)) not in above:
        for name in storage.children(url):
            if not _LITTER.search(f"/{name}/" if os.path.isdir(f"{url}/{name}") else f"/{name}"):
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


def _check_series(parts: list[str], name: str, warn: Warn, chosen: bool, parquet: bool) -> None:
    """Check that the names are those of one numbered series, with no number left out."""
    top = len(posixpath.commonprefix(parts).rpartition("/")[0]) + 1
    names = [part[top:] for part in parts]
    forms = Counter(map(_form, names))
    several = sum(count > 1 for count in forms.values()) > 1
    if not parquet and (len(set(map(ending_of, names))) > 1 or (several and not chosen)):
        kinds = {_form(short) if forms[_form(short)] > 1 else short for short in names}
        raise InputError(
            f"{name} holds several kinds of files: {listed(sorted(kinds), 8)}. Name one, or add "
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
