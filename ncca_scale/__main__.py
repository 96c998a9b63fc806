"""``python -m ncca_scale`` is the ``ncca-scale`` command."""

import sys

from ncca_scale.cli import main

if __name__ == "__main__":
    sys.exit(main())
