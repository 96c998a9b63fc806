"""Held-out total correlation of NCCACV and its rivals, and what its models are good for."""

import argparse
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

from ncca_scale import load
from pipelines.paper.trials import Settings, Trials, print_table
from pipelines.real import ours, rivals, uses
from pipelines.real.sets import CASES, Case

_PARTS = "ours", "rivals", "uses", "ours-3", "rivals-3"
_THREE_VIEWS = "speech", "text"
_USES = {
    "speech": (uses.predicting, uses.pairing, uses.compacting, uses.imputing),
    "mfeat": (uses.predicting, uses.pairing, uses.compacting, uses.imputing),
    "mnist-halves": (uses.predicting, uses.pairing, uses.compacting),
}


def measurements(
    part: str, name: str, case: Case, folder: Path
) -> Iterator[tuple[str, Callable[[], Settings]]]:
    n_views = 3 if part.endswith("-3") else 2
    if n_views == 3 and name not in _THREE_VIEWS:
        return
    if part.startswith("rivals"):
        dense = cache(partial(rivals.made_dense, case))
        listed = rivals.of_three_views if n_views == 3 else rivals.of_two_views
        for method, rival in listed(case.n_components).items():
            yield method, lambda r=rival: rivals.measured(r, case if r.sparse else dense(), n_views)  # type: ignore[misc]
    elif part == "ours-3":
        yield "MultiNCCACV", partial(ours.fitted, case, folder, True, 3)
    else:
        yield "NCCACV", partial(ours.fitted, case, folder, True)
        if part == "ours":
            yield "NCCA", partial(ours.fitted, case, folder, False)
        for use in _USES.get(name, ()) if part == "uses" else ():
            yield use.__name__, lambda u=use: _plain(u(load(ours.model_path(folder, True)), case))  # type: ignore[misc]


def _plain(found: Settings) -> Settings:
    return {name: float(value) for name, value in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with the sets")
    parser.add_argument("--results", type=Path, required=True, help="keeps models and figures")
    parser.add_argument("--sets", nargs="+", choices=CASES, default=[*CASES])
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    options = parser.parse_args()
    table: dict[str, dict[str, str]] = {}
    for name in options.sets:
        case, cells = CASES[name](options.data), table.setdefault(name, {})
        trials = Trials(options.results, [name, len(case.training)])
        for part in options.parts:
            three = ", three views" * part.endswith("-3")
            for method, measure in measurements(part, name, case, options.results / name):
                found = trials.remember({"set": name, "method": method + three}, measure)
                if "score" not in found:
                    cells |= {row: f"{value:.3f}" for row, value in found.items()}
                    continue
                seconds = f" ({found['seconds']:.0f} s)" if "seconds" in found else ""
                cells[method + three] = f"{found['score']:.3f}{seconds}"
    print_table(table)


if __name__ == "__main__":
    main()
