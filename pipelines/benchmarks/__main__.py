"""Benchmarks. Run them on Linux, on an idle machine, with a warm numba cache."""

import argparse
from pathlib import Path

from pipelines.benchmarks import fits, latency, page, readers, scale, serving, shapes

CASES = {
    case.__name__: case
    for case in (
        *(fits.compare, fits.descent, fits.workers, fits.large, fits.release, fits.update),
        *(latency.transform, latency.compact, latency.single, latency.limits),
        *(shapes.searches, shapes.wide, shapes.matching, scale.huge, scale.scaling, page.page),
        *(serving.serve, readers.readers),
    )
}

if __name__ == "__main__":
    listing = "\n".join(
        f"  {name:<12}{str(case.__doc__).splitlines()[0]}" for name, case in CASES.items()
    )
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"cases:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("store", type=Path, help="from `ncca-scale dataset noisy-mnist`")
    parser.add_argument("work", type=Path, help="a folder for the benchmarks' own models and data")
    parser.add_argument("cases", nargs="+", choices=CASES, metavar="case")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    for name in arguments.cases:
        CASES[name](arguments.store.resolve(), arguments.work.resolve())
