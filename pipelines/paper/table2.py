"""The paper's Table 2: clustering and classification of noisy MNIST, with seven methods."""

import argparse
from collections.abc import Sequence
from functools import partial

from pipelines.paper import mnist, mnist_columns
from pipelines.paper.trials import plain_errors


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    mnist.add_options(parser, mnist_columns.NAMES, pairs=None)
    mnist_columns.add_size_options(parser, epochs=2)
    options = parser.parse_args(argv)
    with plain_errors():
        mnist.run(options, partial(mnist_columns.columns, options))


if __name__ == "__main__":
    main()
