"""A fit that runs on the cluster itself, and so outlives the process that asked for it."""

import pickle
import time
import uuid
from typing import Any

import distributed
from distributed.protocol.pickle import dumps
from sklearn.base import clone

from ncca_scale import storage
from ncca_scale.errors import ClusterError
from ncca_scale.jobs.checks import check_inputs
from ncca_scale.jobs.steps import JobSettings
from ncca_scale.model import check_destination
from ncca_scale.runtime.cluster.engine import held_inputs
from ncca_scale.runtime.cluster.health import patience
from ncca_scale.runtime.engine import active_client
from ncca_scale.views.locations import Location, is_path


def submit(
    estimator: Any,
    X: Any,
    Y: Any,
    *,
    out: storage.PathLike,
    overwrite: bool = False,
    client: distributed.Client | None = None,
    **fit_params: Any,
) -> distributed.Future:
    """Start a fit on a dask cluster. It goes on even if this process exits.

    One worker directs the fit, without taking up a task slot; the memory plan leaves room for
    that. If that worker dies, another one resumes from the work folder.

    Parameters
    ----------
    estimator : NCCA or another estimator of this package
        A copy is fitted. Its ``work_dir`` defaults to ``out`` with ``.work`` added.
    X, Y : path or URL
        The views, where every worker can read them. Arrays work too, but travel through the
        scheduler.
    out : path or URL
        Where the model appears, whole or not at all.
    overwrite : bool
        Replace an earlier model at ``out``.
    client : distributed.Client, optional
        By default, the active one.
    **fit_params
        For ``fit``, such as ``align_to``.

    Returns
    -------
    distributed.Future
        Its result is the model's path, for `load`. It raises whatever the fit raised.
    """
    client = client or active_client()
    if client is None:
        raise ClusterError("submit needs a dask cluster. Create a distributed.Client first.")
    inputs = {"X": X, "Y": Y, **fit_params}
    paths = {name: _absolute(value) for name, value in inputs.items() if is_path(value)}
    check_inputs(paths)
    work_dir = estimator.work_dir and storage.locate(estimator.work_dir)
    shared = JobSettings(storage.locate(out), work_dir, overwrite=overwrite)
    check_destination(shared.model, overwrite)

    order = dumps((clone(estimator), inputs | paths, shared))
    future = client.submit(_fit, order, key=f"fit-{uuid.uuid4().hex}")
    distributed.fire_and_forget(future)
    _await_adoption(client, future)
    return future


def _absolute(path: storage.PathLike) -> str:
    location = Location.parse(path)
    return f"{location.url}::{location.member}" if location.member else location.url


def _await_adoption(client: distributed.Client, future: distributed.Future) -> None:
    """Messages to the scheduler are buffered, so an exit just now could still lose the fit."""

    def adopted(key: str, dask_scheduler: Any) -> bool:
        task = dask_scheduler.tasks.get(key)
        return task is not None and len(task.who_wants or ()) > 1

    deadline = time.monotonic() + patience()
    while not (future.done() or client.run_on_scheduler(adopted, future.key)):
        if time.monotonic() > deadline:
            raise ClusterError("The dask scheduler did not accept the fit. See its log.")
        time.sleep(0.01)


def _fit(order: bytes) -> str:
    estimator, inputs, shared = pickle.loads(order)
    held_inputs.set(2 * len(order))  # The order, and what it unpacks to.
    with distributed.worker_client(), shared.scratch_for(shared.model) as work_dir:
        estimator.set_params(work_dir=work_dir)
        views = inputs.pop("X"), inputs.pop("Y")
        estimator.fit(*views, out=shared.model, overwrite=shared.overwrite, **inputs)
    return str(shared.model)
