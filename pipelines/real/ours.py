"""This package's models of a set, each fitted once and kept."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import ncca_scale
from pipelines.benchmarks import measure
from pipelines.paper.trials import Settings
from pipelines.real.rivals import score
from pipelines.real.sets import Case

_BY_COMMAND_FROM_ROWS = 20_000


def fitted(case: Case, folder: Path, tuned: bool, n_views: int = 2) -> Settings:
    """Fit with no settings: a large set by the command line, on two workers of 1 GiB."""
    rows, out, memory = case.training, model_path(folder, tuned, n_views), None
    folder.mkdir(parents=True, exist_ok=True)
    if len(rows) < _BY_COMMAND_FROM_ROWS:
        started, used = time.perf_counter(), time.process_time()
        kind = ncca_scale.NCCACV if tuned else ncca_scale.NCCA
        with warnings.catch_warnings(action="ignore"):
            kind(case.n_components).fit(rows.x, rows.y, out=out, overwrite=True)
        seconds, used = time.perf_counter() - started, time.process_time() - used
    else:
        flags: list[object] = ["--components", case.n_components, "--out", out, "--overwrite"]
        if rows.groups is not None:
            flags += "--groups", _saved(folder / "groups", rows.groups)
        views = input_paths(case, folder)[:n_views]
        run = measure.command("tune" if tuned else "fit", *views, *flags)
        seconds, used, memory = run.seconds, run.cpu_seconds, max(run.peaks) // measure.MIB
    model = ncca_scale.load(out)
    return {
        "score": tested(model, case),
        "seconds": seconds,
        "cpu_seconds": used,
        "MiB": memory,
        "winner": model.info_.get("tuning", {}).get("winner"),
        "warnings": model.info_["warnings"],
    }


def tested(model: Any, case: Case) -> float:
    views = zip(model.info_["views"], case.test.views, strict=False)
    return score([model.transform(rows, view=name) for name, rows in views])


def model_path(folder: Path, tuned: bool, n_views: int = 2) -> Path:
    return folder / f"{'tuned' if tuned else 'plain'}-{n_views}"


def input_paths(case: Case, folder: Path) -> list[Path]:
    return [
        _saved(folder / name, rows) for name, rows in zip("xyz", case.training.views, strict=False)
    ]


def _saved(stem: Path, rows: Any) -> Path:
    if sparse.issparse(rows):
        sparse.save_npz(path := stem.with_suffix(".npz"), rows, compressed=False)
    else:
        np.save(path := stem.with_suffix(".npy"), rows)
    return path
