"""What every step is, and what the steps of one job share. They hold paths, never data."""

# ruff: noqa: RUF009 (`option` returns a field)

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import ncca_scale
from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.jobs.checks import check_inputs
from ncca_scale.runtime.cluster.connect import ClusterOptions, open_cluster
from ncca_scale.runtime.options import PathText, argument, option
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
        if self.read_options and self.read_options.missing != "error":
            model.set_params(missing=None)
        return model.set_params(read_options=self.read_options) if self.read_options else model

    @contextmanager
    def scratch_for(self, out: str) -> Iterator[str]:
        """Yield the work folder: by default beside ``out``."""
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
    needs_cluster: ClassVar[bool] = True

    @classmethod
    def declared(cls, document: "Document", where: str, table: dict[str, Any]) -> Self | None:
        """Return the step that a job file's table describes, or else note its problems."""
        return document.read(cls, where, table)

    def inputs(self) -> dict[str, str]:
        """Return the paths that have to exist, by what a message calls them."""
        return {}

    def check(self, shared: JobSettings) -> None:
        """Raise for a missing input or an output in the way, without loading much."""
        check_inputs(self.inputs())

    def warm_up(self, shared: JobSettings) -> object:
        """Do the slow imports, while local workers start."""
        return shared.load()

    def run(self, shared: JobSettings) -> dict[str, Any]:
        """Do the work on the active cluster, and return a summary of JSON values."""
        raise NotImplementedError


def view_option(what: str) -> Any:
    return option("x", "VIEW", f"{what}: its name or number (default: x)")


def confounds_option(whose: str = "the rows'") -> Any:
    return option(None, "COLUMNS|PATH", f"{whose} confounds: columns of a view, or a file")


def groups_option() -> Any:
    return option(None, "COLUMN|PATH", "each row's recording, which no window of lags crosses")


@dataclass(frozen=True, kw_only=True)
class OnViews(Step):
    """A step on the same samples in every view."""

    x: PathText = argument("X", "a path or URL; FILE::NAME for an array inside it")
    y: PathText = argument("Y", "the other view of the same rows")
    more: tuple[PathText, ...] = argument("MORE", "further views of the same rows", ())
    confounds: str | None = confounds_option()

    def inputs(self) -> dict[str, str]:
        names = ["x", "y", *map(str, range(2, 2 + len(self.more)))]
        paths = zip(names, (self.x, self.y, *self.more), strict=True)
        return {f"View {name}": path for name, path in paths if path is not None}

    def for_model(self, model: Any) -> list[Any]:
        """Return the views as the leading arguments of the model's methods."""
        paths, count = [self.x, self.y, *self.more], len(model.info_["views"])
        if len(paths) != count:
            raise InputError(f"The model has {count} views, and {len(paths)} were given.")
        return [paths] if model.info_["method"] == "multincca" else paths


@dataclass(frozen=True, kw_only=True)
class Writing(Step):
    """A step that writes one array or table to its field ``out``."""

    result: ClassVar[str] = "result"

    if TYPE_CHECKING:
        out: str

    @property
    def is_table(self) -> bool:
        return False

    def check(self, shared: JobSettings) -> None:
        from ncca_scale.outputs import check_output, check_table

        super().check(shared)
        check = check_table if self.is_table else check_output
        check(self.out, shared.overwrite, [*self.inputs().values(), shared.model])

    def run(self, shared: JobSettings) -> dict[str, Any]:
        with shared.scratch_for(self.out) as work_dir:
            self.write(shared.load(work_dir), out=self.out, overwrite=shared.overwrite)
        return {self.result: storage.redact(self.out)}

    def write(self, model: Any, **where: Any) -> None:
        raise NotImplementedError


def run_step(step: Step, shared: JobSettings, cluster: ClusterOptions) -> dict[str, Any]:
    """Check one step, and run it on a cluster that lasts as long as the step."""
    if not step.writes_model:
        check_inputs({"The model": shared.model})
    step.check(shared)
    if not step.needs_cluster:
        return step.run(shared)
    with open_cluster(cluster, lambda: step.warm_up(shared)):
        return step.run(shared)
