"""NCCACV's scores and times, beside an earlier checkout's. Run it on an idle machine."""

import argparse
import json
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ncca_scale import NCCACV, load
from pipelines.benchmarks import measure
from pipelines.paper.trials import Settings, Trials, print_table
from pipelines.real import ours, sets
from pipelines.real.sets import Case
from pipelines.tuning import by_hand, timed
from pipelines.tuning.cases import noisy_mnist, small_cases

_LARGE = {name: sets.CASES[name] for name in ("speech", "text", "mnist-halves")}
_LARGE["noisy-mnist"] = noisy_mnist


def small(options: argparse.Namespace, trials: Trials) -> None:
    """Processor seconds, in one process."""
    cases = dict(small_cases(options.data, options.seed))
    paths = [options.results / f"small-{at}.npz" for at in range(len(cases))]
    for path, case in zip(paths, cases.values(), strict=True):
        arrays = zip("xyfg", [*case.training.views, *case.test.views], strict=True)
        np.savez(path, n_components=case.n_components, **dict(arrays))

    def tuned(checkout: Path) -> Settings:
        lines = measure.python(timed.__file__, *paths, folder=checkout).output.splitlines()
        return dict(zip(cases, map(json.loads, lines), strict=True))

    def searched(widths: list[float | None]) -> Settings:
        found = {}
        for name, case in cases.items():
            started = time.process_time()
            with threadpool_limits(1):
                score = by_hand.searched(case, widths)
            found[name] = {"score": score, "seconds": time.process_time() - started}
        return found

    runs = {name: partial(searched, widths) for name, widths in by_hand.WIDTHS.items()}
    runs |= {name: partial(tuned, checkout) for name, checkout in options.checkouts.items()}
    found = {name: trials.remember({"small": name}, run) for name, run in runs.items()}
    rivals = [[found[rival][case] for rival in by_hand.WIDTHS] for case in cases]
    best = [
        {"score": max(a["score"], b["score"]), "seconds": a["seconds"] + b["seconds"]}
        for a, b in rivals
    ]
    found["the better of those"] = dict(zip(cases, best, strict=True))
    for column in found.values():
        column["sum"] = {key: sum(each[key] for each in column.values()) for key in best[0]}
    print_table({name: {k: _cell(v) for k, v in column.items()} for name, column in found.items()})


def large(name: str, options: argparse.Namespace, trials: Trials) -> None:
    """Wall seconds of the command, on two workers of 1 GiB."""
    case, arguments = _prepared(name, options)
    for version, checkout in options.checkouts.items():
        tune = partial(_by_command, case, arguments, options.results / name / version, checkout)
        print(f"{name}, {version}: {_cell(trials.remember({name: version}, tune))}", flush=True)


def workers(options: argparse.Namespace, _: Trials) -> None:
    """The command on speech with 2 and 8 workers, estimated for a core each."""
    case, arguments = _prepared("speech", options)
    for count in 2, 8:
        found = _by_command(case, arguments, options.results / "speech/other", None, count)
        print(
            f"{count} workers: {_cell(found)}, an estimated {found['estimate']:.1f} s", flush=True
        )


def bounded(options: argparse.Namespace, _: Trials) -> None:
    """Wall seconds in this process at each effort and time limit, on 20,000 pairs of speech."""
    case = sets.speech(options.data)
    case = replace(case, training=case.training.thinned(20_000))
    given: list[Settings] = [{"effort": each} for each in (0.05, 0.25, 0.5, 1)]
    given += [{"time_limit": each} for each in (3, 10, 20)]
    for settings in given:
        model, started = NCCACV(case.n_components, **settings), time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            model.fit(case.training.x, case.training.y, groups=case.training.groups)
        seconds = time.perf_counter() - started
        print(settings, _cell({"seconds": seconds, "score": ours.tested(model, case)}), flush=True)


def _prepared(name: str, options: argparse.Namespace) -> tuple[Case, list[object]]:
    """Return a large case, and the arguments that give it to the command."""
    case, folder = _LARGE[name](options.data), options.results / name
    folder.mkdir(exist_ok=True)
    if name == "noisy-mnist":
        arguments: list[object] = [options.data / f"{name}/train/{view}" for view in "xy"]
    else:
        arguments = [*ours.input_paths(case, folder)[:2]]
    if case.training.groups is not None:
        np.save(folder / "groups.npy", case.training.groups)
        arguments += "--groups", folder / "groups.npy"
    return case, arguments


def _by_command(
    case: Case, arguments: list[object], out: Path, checkout: Path | None, workers: int = 2
) -> Settings:
    flags = "--components", case.n_components, "--out", out, "--overwrite"
    run = measure.command("tune", *arguments, *flags, workers=workers, checkout=checkout)
    model = load(out)
    winner, memory = model.info_["tuning"]["winner"], max(run.peaks) // measure.MIB
    return {
        "score": ours.tested(model, case),
        "seconds": run.seconds,
        "estimate": run.unhindered,
        "winner": winner,
        "MiB": memory,
    }


def _cell(found: Settings) -> str:
    return f"{found['score']:.3f} ({found['seconds']:.1f} s)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with the sets")
    parser.add_argument("--results", type=Path, required=True, help="keeps models and figures")
    parser.add_argument("--against", type=Path, help="another checkout")
    parts: dict[str, Any] = {name: partial(large, name) for name in _LARGE}
    parts = {"small": small, **parts, "workers": workers, "bounded": bounded}
    parser.add_argument("--parts", nargs="+", choices=parts, default=[*parts])
    parser.add_argument("--seed", type=int, default=0, help="draws the small cases' rows")
    options = parser.parse_args()
    options.data, options.results = options.data.resolve(), options.results.resolve()
    options.checkouts = {"earlier": options.against} if options.against else {}
    options.checkouts["NCCACV"] = Path(__file__).parents[2]
    trials = Trials(options.results, options.seed)
    for part in options.parts:
        parts[part](options, trials)


if __name__ == "__main__":
    main()
