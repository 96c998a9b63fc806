"""The steps that commands and job files are made of. They hold paths, never data."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from inspect import signature
from typing import Any, Literal, Protocol

import ncca_scale
from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.jobs.checks import check_inputs
from ncca_scale.jobs.estimators import configured, method_class
from ncca_scale.model import check_destination
from ncca_scale.runtime.cluster.connect import ClusterOptions, open_cluster
from ncca_scale.storage.workspace import remove_abandoned
from ncca_scale.views import ReadOptions


@dataclass(frozen=True)
class JobSettings:
    """What the steps of one job have in common."""

    model: str
    work_dir: str | None = None
    read_options: ReadOptions | None = None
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


class Step(Protocol):
    def check(self, shared: JobSettings) -> None:
        """Raise for a missing input or an output in the way, without loading much."""

    def run(self, shared: JobSettings) -> dict[str, Any]:
        """Do the work on the active cluster, and return a summary of JSON values."""


@dataclass(frozen=True)
class Fit:
    x: str
    y: str
    method: str = "ncca"
    settings: Mapping[str, Any] = field(default_factory=dict)
    unpaired_x: str | None = None
    unpaired_y: str | None = None
    align_to: str | None = None

    def check(self, shared: JobSettings) -> None:
        check_inputs({"View x": self.x, "View y": self.y, **self._extras()})
        check_destination(shared.model, shared.overwrite)

    def estimator(self) -> Any:
        """Return the unfitted estimator. This imports scikit-learn."""
        estimator = configured(self._class(), self.settings)
        for name in self._extras().keys() - signature(estimator.fit).parameters.keys():
            raise InputError(f"{type(estimator).__name__} does not take {name}; NCCA does.")
        return estimator

    def run(self, shared: JobSettings) -> dict[str, Any]:
        estimator = self.estimator()
        with shared.scratch_for(shared.model) as work_dir:
            estimator.set_params(work_dir=work_dir, read_options=shared.read_options)
            estimator.fit(
                self.x, self.y, out=shared.model, overwrite=shared.overwrite, **self._extras()
            )
        return {"model": storage.redact(shared.model), **self._summary(estimator)}

    def _class(self) -> Any:
        return method_class(self.method)

    def _extras(self) -> dict[str, str]:
        names = ("unpaired_x", "unpaired_y", "align_to")
        return {name: path for name in names if (path := getattr(self, name)) is not None}

    def _summary(self, fitted: Any) -> dict[str, Any]:
        names = ("n_rows", "singular_values", "n_significant", "recall", "residual")
        return {name: fitted.info_[name] for name in names if name in fitted.info_}


class Tune(Fit):
    def _class(self) -> Any:
        return ncca_scale.NCCACV

    def _summary(self, fitted: Any) -> dict[str, Any]:
        return {
            name: getattr(fitted, f"{name}_")
            for name in ("best_params", "best_score", "cv_results")
        }


@dataclass(frozen=True)
class Score:
    x: str
    y: str

    def check(self, shared: JobSettings) -> None:
        check_inputs({"View x": self.x, "View y": self.y})

    def run(self, shared: JobSettings) -> dict[str, Any]:
        correlations = shared.load().correlations(self.x, self.y)
        return {"score": float(correlations.sum()), "correlations": correlations.tolist()}


@dataclass(frozen=True)
class Transform:
    input: str
    out: str
    view: Literal["x", "y"] = "x"

    def check(self, shared: JobSettings) -> None:
        from ncca_scale.outputs import check_output

        check_inputs({f"View {self.view}": self.input})
        check_output(self.out, shared.overwrite, [self.input, shared.model])

    def run(self, shared: JobSettings) -> dict[str, Any]:
        with shared.scratch_for(self.out) as work_dir:
            model = shared.load(work_dir)
            model.transform_to(self.input, self.out, view=self.view, overwrite=shared.overwrite)
        return {"embedding": storage.redact(self.out)}


@dataclass(frozen=True)
class Inbox:
    inbox: str
    outbox: str
    view: Literal["x", "y"] = "x"
    # The rest are None where `embed_inbox` is left to its default.
    max_drift: float | None = None
    output_format: str | None = None
    pattern: str | None = None
    member: str | None = None
    settle: float | None = None

    def check(self, shared: JobSettings) -> None:
        if storage.is_local(self.inbox):  # On an object store, an empty folder does not exist.
            check_inputs({"The inbox": self.inbox})

    def run(self, shared: JobSettings) -> dict[str, Any]:
        from ncca_scale.jobs.batch import embed_inbox

        given = {name: value for name, value in asdict(self).items() if value is not None}
        summary = embed_inbox(
            shared.model, **given, read_options=shared.read_options, work_dir=shared.work_dir
        )
        summary.check()
        return {"outbox": storage.redact(self.outbox), "summary": str(summary)}


@dataclass(frozen=True)
class Report:
    out: str
    x: str | None = None
    y: str | None = None
    labels: str | None = None

    def check(self, shared: JobSettings) -> None:
        from ncca_scale.evaluation.report import check_report

        check_inputs({"View x": self.x, "View y": self.y, "The labels file": self.labels})
        check_report(self.out, self.x, self.y, shared.overwrite)

    def run(self, shared: JobSettings) -> dict[str, Any]:
        from ncca_scale.evaluation import write_report

        views = {"X": self.x, "Y": self.y, "labels": self.labels}
        write_report(shared.load(), self.out, **views, overwrite=shared.overwrite)
        return {"report": storage.redact(self.out)}


def run_step(step: Step, shared: JobSettings, cluster: ClusterOptions) -> dict[str, Any]:
    """Check one step, and run it on a cluster that lasts as long as the step."""
    if not isinstance(step, Fit):
        check_inputs({"The model": shared.model})
    step.check(shared)
    with open_cluster(cluster, step.estimator if isinstance(step, Fit) else shared.load):
        return step.run(shared)
