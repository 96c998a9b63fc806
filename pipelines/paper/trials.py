"""Fits and measurements that are kept in a folder, so that an interrupted experiment continues."""

import argparse
import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any

import psutil
import xxhash
from distributed import Client

from ncca_scale import load, storage
from ncca_scale.errors import NCCAError
from ncca_scale.registry import estimator_class

Settings = dict[str, Any]


def grid(**choices: Sequence[Any]) -> list[Settings]:
    """Return every combination of the choices."""
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


def add_trial_options(parser: argparse.ArgumentParser, columns: Sequence[str]) -> None:
    parser.add_argument("--results", required=True, help="folder that keeps models and figures")
    parser.add_argument("--columns", nargs="+", choices=columns, default=columns)
    parser.add_argument("--workers", type=int, default=2, help="0 fits in this process")
    parser.add_argument("--memory-limit", default="1GiB", help="for each worker")


class Trials:
    """``data`` identifies the inputs; nothing kept for other inputs is reused."""

    def __init__(
        self, results: storage.PathLike, data: Any, workers: int = 0, memory_limit: str = ""
    ) -> None:
        self._folder = storage.make_folder(f"{storage.locate(results)}/{_digest(data)}")
        self._workers, self._memory_limit = workers, memory_limit

    def remember(
        self, question: Settings, measure: Callable[[], Settings], quiet: bool = False
    ) -> Settings:
        """Return what ``measure`` returns, running it only if the question is new."""
        url = f"{self._folder}/{_digest(question)}.json"
        if not storage.exists(url):
            answer = measure()
            storage.write_json(url, {"question": question, "answer": answer})
            print(
                json.dumps(question),
                "->",
                "done" if quiet else json.dumps(answer),
                file=sys.stderr,
                flush=True,
            )
        return dict(storage.read_json(url)["answer"])

    def cost(self, method: str, settings: Settings, x: Any, y: Any) -> Settings:
        """Fit, unless that was done before; return its CPU seconds, memory and warnings."""
        question = _question(method, settings, x)

        def fit() -> Settings:
            model = estimator_class(method)(**{"check": False} | settings)
            with self._cluster():
                before = _cpu_seconds()
                model.fit(x, y, out=self._model_url(question), overwrite=True)
                seconds = _cpu_seconds() - before
            peak = max(stage["peak_memory"] for stage in model.info_["stages"].values())
            return {
                "cpu_seconds": seconds,
                "peak_memory": peak,
                "warnings": model.info_["warnings"],
            }

        return self.remember(question, fit)

    def model(self, method: str, settings: Settings, x: Any, y: Any) -> Any:
        self.cost(method, settings, x, y)
        return load(self._model_url(_question(method, settings, x)))

    def _model_url(self, question: Settings) -> str:
        return f"{self._folder}/{_digest(question)}.model"

    @contextmanager
    def _cluster(self) -> Iterator[None]:
        """New workers for each fit, so that its memory and CPU time are its own."""
        if not self._workers:
            yield
            return
        with Client(
            n_workers=self._workers,
            threads_per_worker=1,
            memory_limit=self._memory_limit,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ):
            yield


def print_table(columns: Mapping[str, Mapping[str, str]]) -> None:
    """Print a Markdown table; each column maps the rows' names to its cells."""
    print("| |", " | ".join(columns), "|")
    print("|---" * (len(columns) + 1) + "|")
    for row in dict.fromkeys(row for cells in columns.values() for row in cells):
        print("|", row, "|", " | ".join(cells.get(row, "") for cells in columns.values()), "|")


@contextmanager
def plain_errors() -> Iterator[None]:
    """End the command with the package's message and exit code, and no traceback."""
    try:
        yield
    except NCCAError as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(error.exit_code) from None


def _question(method: str, settings: Settings, x: Any) -> Settings:
    return {"method": method, "rows": x.shape[0], "fit": settings}


def _digest(content: Any) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(content, sort_keys=True).encode())


def _cpu_seconds() -> float:
    """Of this process and its workers together."""
    driver = psutil.Process()
    return float(sum(sum(p.cpu_times()[:2]) for p in (driver, *driver.children(recursive=True))))
