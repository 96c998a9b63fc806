"""A job declared in TOML: read and checked as a whole, then run step by step."""

import os
import tomllib
from collections.abc import Collection, Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.jobs.checks import check_inputs
from ncca_scale.jobs.steps import Fit, Inbox, JobSettings, Report, Score, Step, Transform
from ncca_scale.jobs.tables import (
    COUNT,
    NUMBER,
    PATH,
    SIZE,
    SWITCH,
    TABLE,
    TABLES,
    TEXT,
    Checker,
    one_of,
)
from ncca_scale.runtime.cluster.connect import ClusterOptions, open_cluster
from ncca_scale.runtime.progress import logger
from ncca_scale.views import ReadOptions, read_text

_TOP = {
    **{"model": PATH, "work_dir": PATH, "overwrite": SWITCH, "embed": TABLES},
    **dict.fromkeys(("inputs", "method", "cluster", "fit", "score", "report"), TABLE),
}
_VIEWS = dict.fromkeys(("x", "y", "unpaired_x", "unpaired_y"), PATH)
_READING = dict.fromkeys(("id_column", "encoding", "delimiter", "decimal"), TEXT) | {
    "header": SWITCH
}
_CLUSTER = {
    **dict.fromkeys(("workers", "threads", "dashboard"), COUNT),
    **dict.fromkeys(("scheduler_file", "tls_ca_file", "tls_cert", "tls_key"), PATH),
    **{"memory_limit": SIZE, "scheduler": TEXT, "timeout": NUMBER},
}
_TRANSFORM = {"input": PATH, "out": PATH, "view": one_of("x", "y")}
_INBOX = {
    **{"inbox": PATH, "outbox": PATH, "view": one_of("x", "y"), "max_drift": NUMBER},
    **{"pattern": TEXT, "member": TEXT, "settle": NUMBER},
    "output_format": one_of("zarr", "npy", "parquet", "csv", "tsv"),
}
_REPORT = dict.fromkeys(("out", "x", "y", "labels"), PATH)


@dataclass(frozen=True)
class JobFile:
    shared: JobSettings
    cluster: ClusterOptions
    steps: list[tuple[str, Step]]

    def narrowed(self, names: Collection[str] | None, overwrite: bool) -> "JobFile":
        """Keep only the steps named, if any are; and allow overwriting, if that is asked."""
        for name in set(names or ()) - {name for name, _ in self.steps}:
            raise InputError(f"The job has no {name} step.")
        steps = [(name, step) for name, step in self.steps if not names or name in names]
        shared = replace(self.shared, overwrite=overwrite or self.shared.overwrite)
        return JobFile(shared, self.cluster, steps)

    def check(self) -> None:
        """Raise if any step lacks an input or has an output in its way. Write nothing."""
        if self.steps[0][0] != "fit":
            self.shared.load()
        for _, step in self.steps:
            step.check(self.shared)

    def run(self) -> Generator[tuple[str, dict[str, Any]], None, None]:
        """Yield each step's name and summary as it finishes. The first failure ends the job."""
        with open_cluster(self.cluster):
            for name, step in self.steps:
                logger.info("step %s: started", name, extra={"step": name})
                result = step.run(self.shared)
                logger.info("step %s: finished", name, extra={"step": name, "result": result})
                yield name, result


def read_job(path: str) -> JobFile:
    """Return the job that a file declares, or raise one error that lists all its problems."""
    check_inputs({"The job file": path})
    try:
        document = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{storage.redact(path)} is not valid TOML: {error}.") from error

    checker = Checker(os.path.dirname(storage.locate(path)))
    top = checker.read("The top level", document, _TOP, ["model"])
    views = ["x", "y"] if "fit" in top else []
    inputs = checker.read("[inputs]", top.get("inputs", {}), _VIEWS | _READING, views)
    reading = {key: inputs.pop(key) for key in _READING if key in inputs}
    cluster = _cluster(checker, top.get("cluster", {}))
    fit = _fit(checker, top, inputs)
    later = list(_later_steps(checker, top))
    if not (fit or later or checker.problems):
        checker.problems.append("There is no step. Add [fit], [score], [[embed]] or [report].")
    written = [top.get("model"), *(v.get("out", v.get("outbox")) for _, _, v in later)]
    for twice in {path for path in written if path and written.count(path) > 1}:
        checker.problems.append(f"Two outputs have the path {twice}. Give each its own.")
    if checker.problems:
        listed = "".join(f"\n  - {problem}" for problem in checker.problems)
        raise InputError(storage.redact(f"{path} cannot be run:{listed}"))

    options = ReadOptions(**reading) if reading else None
    shared = JobSettings(top["model"], top.get("work_dir"), options, top.get("overwrite", False))
    steps: list[tuple[str, Step]] = [("fit", fit)] if fit else []
    return JobFile(shared, cluster, steps + [(name, kind(**keys)) for name, kind, keys in later])


def _cluster(checker: Checker, table: dict[str, Any]) -> ClusterOptions:
    try:
        return ClusterOptions(**checker.read("[cluster]", table, _CLUSTER))
    except InputError as error:
        checker.problems.append(f"[cluster]: {error}")
        return ClusterOptions()


def _fit(checker: Checker, top: dict[str, Any], inputs: dict[str, str]) -> Fit | None:
    if "fit" not in top:
        if inputs or "method" in top:
            checker.problems.append("[method] and the views in [inputs] need a [fit] table.")
        return None
    settings = {key: _setting(value) for key, value in top.get("method", {}).items()}
    keys: dict[str, Any] = {"x": "", "y": "", **inputs}  # Absent views are reported already.
    keys |= checker.read("[fit]", top["fit"], {"align_to": PATH})
    fit = Fit(method=str(settings.pop("name", "ncca")), **keys)
    if together := _refusal(fit, settings):
        # One at a time too, so that each wrong setting is named.
        each = [_refusal(fit, {key: value}) for key, value in settings.items()]
        checker.problems += filter(None, dict.fromkeys([*each, together]))
    return replace(fit, settings=settings)


def _refusal(fit: Fit, settings: dict[str, Any]) -> str | None:
    try:
        replace(fit, settings=settings).estimator()
    except InputError as error:
        return f"[method]: {error}"
    return None


def _setting(value: Any) -> Any:
    """TOML has neither tuples nor None."""
    if isinstance(value, list):
        return tuple(map(_setting, value))
    return None if value == "none" else value


def _later_steps(
    checker: Checker, top: dict[str, Any]
) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    if "score" in top:
        yield "score", Score, checker.read("[score]", top["score"], {"x": PATH, "y": PATH}, "xy")
    embeds = top.get("embed", [])
    for number, table in enumerate(embeds if isinstance(embeds, list) else [embeds], 1):
        where = f"[[embed]] number {number}"
        if table.keys() & {"inbox", "outbox"}:
            keys = checker.read(where, table, _INBOX, ["inbox", "outbox"])
            if not (keys.get("max_drift", 1) > 0 and keys.get("settle", 0) >= 0):
                checker.problems.append(f"{where}: max_drift must be above 0, settle 0 or more.")
            yield "embed", Inbox, keys
        else:
            yield "embed", Transform, checker.read(where, table, _TRANSFORM, ["input", "out"])
    if "report" in top:
        views = ["x", "y"] if top["report"].keys() & {"x", "y"} else []
        yield "report", Report, checker.read("[report]", top["report"], _REPORT, ["out", *views])
