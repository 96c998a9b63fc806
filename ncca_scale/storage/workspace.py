"""A job's own folders: one for its checkpoints, and a local one for the blocks that it spills."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import dask

from ncca_scale import storage
from ncca_scale.errors import InputError, PlanError
from ncca_scale.storage.claims import abandoned, claim

_PREFIX = "ncca-work-"
MODEL_PREFIX = "ncca-model-"
"""Of a folder beside the workspaces that holds a model which has not been saved."""


@contextmanager
def open_workspace(
    work_dir: storage.PathLike | None, key: str | None
) -> Iterator[tuple[str, bool]]:
    """Yield a folder of this job's own under ``work_dir``, and whether it outlasts a failure.

    ``key`` is a digest of the inputs and settings. With both it and ``work_dir``, a job that is
    interrupted leaves its folder, and only a job with the same key continues from there.
    """
    parent = storage.locate(work_dir if work_dir is not None else tempfile.gettempdir())
    made_parent = storage.is_local(parent) and not storage.exists(parent)
    if storage.is_local(parent):
        for left in abandoned(parent, (_PREFIX, MODEL_PREFIX)):
            storage.remove(left)
    url = f"{parent}/{_PREFIX}{key}"
    with ExitStack() as held:
        resumable = key is not None and work_dir is not None and claim(url, held, resumable=True)
        if not resumable:
            url = f"{parent}/{_PREFIX}{uuid.uuid4().hex}"
            claim(url, held)
        if work_dir is None:
            os.chmod(url, 0o700)  # It will hold the user's rows, in a folder open to everyone.
        keep = False
        try:
            yield url, resumable
        except BaseException as error:
            keep = resumable and not isinstance(error, InputError | PlanError)
            raise
        finally:
            if not keep:
                storage.discard(url)
                if made_parent:
                    with suppress(OSError):
                        os.rmdir(parent)


@contextmanager
def spill_folder(workspace: str | None = None) -> Iterator[str]:
    """Yield a local folder: inside the job's workspace if that is one, and else a temporary one."""
    if workspace and storage.is_local(workspace):
        storage.remove(url := f"{workspace}/spilled")  # What a killed job left is of no use.
        yield url
        return
    with open_workspace(dask.config.get("temporary-directory", None), None) as (url, _):
        os.chmod(url, 0o700)
        yield url


def remove_abandoned(work_dir: str) -> None:
    """Remove the workspaces under ``work_dir`` that no running job holds, and it too if empty."""
    for url in abandoned(work_dir, (_PREFIX, MODEL_PREFIX), resumable_too=True):
        storage.discard(url)
    if storage.is_local(work_dir):
        with suppress(OSError):
            os.rmdir(work_dir)
