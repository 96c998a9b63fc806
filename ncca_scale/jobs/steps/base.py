"""What every step is, and what the steps of one job share. They hold paths, never data."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import ncca_scale
from ncca_scale import storage
from ncca_scale.jobs.checks import check_inputs
from ncca_scale.runtime.cluster.connect import ClusterOptions, open_cluster
from ncca_scale.runtime.options import PathText
from ncca_scale.storage.workspace import remove_abandoned
from ncca_scale.views import ReadOptions

if TYPE_CHECKING:  # Only a job file pays for importing pydantic.
    from ncca_scale.jobs.schema import Document


@dataclass(frozen=True)
class JobSettings:
    model: PathText
    work_dir: PathText | None = None
    read_options: ReadOptions | None = field(default=None, metadata={"table": "inputs"})
    overwrite: bool = False

    def load(self, work_dir: str | None = None) -> Any:
        model = ncca_scale.load(self.model).set_params(work_dir=work_dir or self.work_dir)
        return model.set_params(read_options=self.read_options) if self.read_options else model

    @contextmanager
    def scratch_for(self, out: str) -> Iterator[str]:
        """Yield the work folder: by default beside ``out``, which every worker has to see."""
        if self.work_dir is not None:
            yield self.work_dir
            return
        folder = f"{storage.locate(out)}.work"
        yield folder
        remove_abandoned(folder)  # Interrupted runs with other settings; the output now exists.


@dataclass(frozen=True)
class Step:
    """A dataclass whose fields are the keys of its table in a job file."""

    writes_model: ClassVar[bool] = False

    @classmethod
    def declared(cls, document: "Document", where: str, table: dict[str, Any]) -> Self | None:
        """Return the step that a job file's table describes, or else note its problems."""
        return document.read(cls, where, table)

    def check(self, shared: JobSettings) -> None:
        """Raise for a missing input or an output in the way, without loading much."""

    def warm_up(self, shared: JobSettings) -> object:
        """Do the slow imports, while local workers start."""
        return shared.load()

    def run(self, shared: JobSettings) -> dict[str, Any]:
        """Do the work on the active cluster, and return a summary of JSON values."""
        raise NotImplementedError


def run_step(step: Step, shared: JobSettings, cluster: ClusterOptions) -> dict[str, Any]:
    """Check one step, and run it on a cluster that lasts as long as the step."""
    if not step.writes_model:
        check_inputs({"The model": shared.model})
    step.check(shared)
    with open_cluster(cluster, lambda: step.warm_up(shared)):
        return step.run(shared)
