"""The folder that holds a job's intermediate blocks."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from filelock import FileLock, Timeout

from ncca_scale.errors import InputError, PlanError
from ncca_scale.runtime import storage

_PREFIX = "ncca-work-"


@contextmanager
def open_workspace(work_dir: storage.PathLike | None, key: str | None) -> Iterator[str]:
    """Yield the URL of a folder of this job's own under ``work_dir``, and remove it afterwards.

    ``key`` is a digest of the inputs and settings. With both it and ``work_dir``, a job that is
    interrupted leaves its folder, and only a job with the same key continues from there.
    """
    parent = storage.locate(work_dir if work_dir is not None else tempfile.gettempdir())
    made_parent = storage.is_local(parent) and not storage.exists(parent)
    url = f"{parent}/{_PREFIX}{key}"
    with ExitStack() as held:
        resumable = key is not None and work_dir is not None and _claim(url, held)
        if not resumable:
            url = f"{parent}/{_PREFIX}{uuid.uuid4().hex}"
            _claim(url, held)
        keep = False
        try:
            yield url
        except BaseException as error:
            keep = resumable and not isinstance(error, InputError | PlanError)
            raise
        finally:
            if not keep:
                storage.remove(url)
                if made_parent:
                    with suppress(OSError):
                        os.rmdir(parent)


def remove_abandoned(work_dir: str) -> None:
    """Remove the workspaces under ``work_dir`` that no running job holds, and it too if empty."""
    for name in storage.children(work_dir):
        url = f"{work_dir}/{name}"
        if name.startswith(_PREFIX) and storage.exists(f"{url}/workspace.json"):
            with ExitStack() as held:
                if _claim(url, held):
                    storage.remove(url)
    if storage.is_local(work_dir):
        with suppress(OSError):
            os.rmdir(work_dir)


def _claim(url: str, held: ExitStack) -> bool:
    """Create the folder and lock it. The system drops the lock when the process dies."""
    storage.make_folder(url)
    if storage.is_local(url):
        try:
            with storage.explained(url):
                held.enter_context(FileLock(f"{url}/lock", timeout=0))
        except storage.StorageError as error:
            if isinstance(error.__cause__, Timeout):
                return False
            raise
    storage.write_json(f"{url}/workspace.json", {"format": "ncca-scale workspace", "version": 1})
    return True
