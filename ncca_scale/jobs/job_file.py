"""A job declared in TOML: read and checked as a whole, then run step by step."""

import os
import tomllib
from collections.abc import Collection, Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.jobs.checks import check_inputs
from ncca_scale.jobs.schema import Document, keys_of
from ncca_scale.jobs.steps import STEPS, JobSettings, Step
from ncca_scale.runtime.cluster.connect import ClusterOptions, open_cluster
from ncca_scale.runtime.progress import logger
from ncca_scale.views import ReadOptions, read_text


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
        if not self.steps[0][1].writes_model:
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
        tables = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{storage.redact(path)} is not valid TOML: {error}.") from error

    document = Document(os.path.dirname(storage.locate(path)), tables)
    known = [*STEPS, "inputs", "method", "cluster"]
    top = {key: tables.pop(key) for key in list(tables) if key not in known}
    shared = document.read(JobSettings, "The top level", top, near=known)
    cluster = document.read(ClusterOptions, "[cluster]", document.take("cluster"))
    tables["inputs"] = inputs = document.take("inputs")
    keys = {key: inputs.pop(key) for key in keys_of(ReadOptions) if key in inputs}
    reading = document.read(ReadOptions, "[inputs]", keys) if keys else None
    steps, problems = list(_steps(document)), document.problems
    if left := [*document.take("inputs"), *document.take("method")]:
        problems.append(f"In [inputs] and [method], the keys {', '.join(left)} need a [fit] table.")
    if not (steps or problems):
        problems.append(f"There is no step. Add one of: {', '.join(f'[{n}]' for n in STEPS)}.")
    written = [getattr(step, key, None) for _, step in steps for key in ("out", "outbox")]
    written.append(shared and shared.model)
    for twice in {path for path in written if path and written.count(path) > 1}:
        problems.append(f"Two outputs have the path {twice}. Give each its own.")
    if problems or shared is None or cluster is None:
        listed = "".join(f"\n  - {problem}" for problem in problems)
        raise InputError(storage.redact(f"{path} cannot be run:{listed}"))
    return JobFile(replace(shared, read_options=reading), cluster, steps)


def _steps(document: Document) -> Iterator[tuple[str, Step]]:
    for name, kinds in STEPS.items():
        several = isinstance(found := document.tables.pop(name, []), list)
        for number, table in enumerate(found if several else [found], 1):
            where = f"[[{name}]] number {number}" if several else f"[{name}]"
            if not isinstance(table, dict):
                document.problems.append(f"{name} must be a table, or several.")
                continue
            kind = max(kinds, key=lambda kind: len(table.keys() & keys_of(kind)))
            if step := kind.declared(document, where, table):
                yield name, step
