"""Running commands in this process, on a small pair of views."""

import hashlib
import io
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import zarr

from ncca_scale import NCCA, load
from ncca_scale.cli import main

# So many neighbours make the iterations short.
FLAGS = "--components", 2, "--neighbors", 100


def ncca(**settings):
    """Return the estimator that `FLAGS` describe."""
    return NCCA(2, n_neighbors=100, **settings)


@dataclass(frozen=True)
class Outcome:
    code: int
    out: str
    err: str

    def ok(self):
        assert self.code == 0, self.err
        return self

    def refused(self, code, *words):
        """Check for one error, with this exit code and these words, and no traceback."""
        assert self.code == code, self.err
        assert "Traceback" not in self.err
        _, *messages = f"\n{self.err}".split("\nerror: ")
        assert len(messages) == 1, self.err
        for word in words:
            assert str(word) in messages[0]
        return self


def cli(*arguments):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
    return Outcome(code, out.getvalue(), err.getvalue())


def here(*arguments):
    """Run a command that computes, with no cluster."""
    return cli(*arguments, "--workers", 0)


def make_pair(n_rows=600, seed=0):
    """Three loose clusters that both views share, so that two components stand well apart."""
    rng = np.random.default_rng(seed)
    centres = np.array([[0, 0, 0, 0], [3, 0, 0, 0], [0, 2.5, 0, 0]])[rng.integers(0, 3, n_rows)]
    return centres + rng.normal(size=(n_rows, 4)), centres[:, :3] + rng.normal(size=(n_rows, 3))


def write_pair(folder, n_rows=600, seed=0):
    paths = f"{folder}/x.zarr", f"{folder}/y.zarr"
    for path, rows in zip(paths, make_pair(n_rows, seed), strict=True):
        zarr.create_array(path, data=rows, chunks=(150, rows.shape[1]), overwrite=True)
    return paths


def assert_same_model(path, expected):
    model = load(path)
    np.testing.assert_allclose(model.singular_values_, expected.singular_values_, atol=1e-5)
    for name in ("embedding_x_", "embedding_y_"):
        np.testing.assert_allclose(getattr(model, name), getattr(expected, name), atol=5e-3)


def contents(folder):
    """Return a digest of each file under ``folder``, hidden ones too."""
    return {
        str(path.relative_to(folder)): path.is_file() and hashlib.md5(path.read_bytes()).digest()
        for path in Path(folder).rglob("*")
    }


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())
