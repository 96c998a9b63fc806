"""The comparison in the paper's discussion: four methods on 50,000 noisy-MNIST pairs."""

import argparse
from collections.abc import Sequence
from functools import partial

from pipelines.paper import mnist, mnist_columns
from pipelines.paper.trials import plain_errors


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    mnist.add_options(parser, ("FKCCA", "NKCCA", "DCCA", "NCCA"), pairs=50_000)
    mnist_columns.add_size_options(parser, epochs=10)
    options = parser.parse_args(argv)
    with plain_errors():
        mnist.run(options, partial(mnist_columns.columns, options))


if __name__ == "__main__":
    main()
