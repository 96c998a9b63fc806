"""Private: the command line's parsing and printing. Only the commands themselves are public.

Each command is a module whose ``add_parser(subparsers)`` adds a parser and sets its default
``run``, a function from the parsed arguments to an exit code or None. A command imports heavy
libraries inside ``run``, so that ``--help`` stays quick.
"""

from ncca_scale.cli.entry import main

__all__ = ["main"]
