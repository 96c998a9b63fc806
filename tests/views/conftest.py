import pickle

import numpy as np
import pytest

from ncca_scale.views import ReadOptions, open_view


@pytest.fixture
def read(job):
    """Open a source, and return its rows, columns and ids, read in two uneven parts."""

    def read(source, **options):
        view = open_view(source, "view x", job, ReadOptions(**options))
        if view.portable:
            view = pickle.loads(pickle.dumps(view))
        cut = view.n_rows // 3
        parts = [view.read(0, cut), view.read(cut, view.n_rows)]
        assert all((part.__class__ is np.ndarray) == (view.density is None) for part in parts)
        rows = np.vstack([part if view.density is None else part.toarray() for part in parts])
        assert rows.dtype == view.dtype
        ids = view.ids.read(0, view.n_rows).tolist() if view.ids else None
        return Found(rows, view.columns, ids, view.density is not None)

    return read


class Found:
    def __init__(self, rows, columns, ids, sparse):
        self.rows, self.columns, self.ids, self.sparse = rows, columns, ids, sparse

    def check(self, rows, columns=None, ids=None, sparse=False):
        np.testing.assert_array_equal(self.rows, rows)
        assert self.columns == (None if columns is None else tuple(columns))
        assert self.ids == (None if ids is None else list(ids))
        assert self.sparse == sparse
