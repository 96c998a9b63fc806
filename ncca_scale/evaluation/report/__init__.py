"""Private: one self-contained HTML page about a model."""

import os
from typing import Any

from ncca_scale import storage
from ncca_scale.errors import InputError, OutputExistsError
from ncca_scale.storage.publish import check_replaceable
from ncca_scale.views.locations import Location, is_path

_MARK = b'<meta name="generator" content="ncca-scale report">'


def write_report(
    model: Any,
    out: storage.PathLike,
    X: Any = None,
    Y: Any = None,
    labels: Any = None,
    overwrite: bool = False,
    *,
    confounds: Any = None,
) -> None:
    """Write one HTML page that describes a model, and needs no other file and no network.

    It leads with the model's `summary`. Then come the embedding, the top loadings with the stable
    ones marked, predicted against true values, and the fit's diagnostics, as far as the model has
    them. Figures come from a seeded sample of rows, so memory stays bounded.

    Parameters
    ----------
    model : fitted estimator or path
    out : path or URL
        Ends in ``.html``.
    X, Y : array-like or path, optional
        Held-out pairs, of the first two views. Without them the page shows the training rows.
    labels : array-like or path, optional
        Numbers or text that colour the embedding: one for each row of ``X``, or for each
        training row if there is no ``X``.
    overwrite : bool
        Replace an earlier report. No other file is ever replaced.
    confounds : optional
        Those of ``X`` and ``Y``, if the fit had any.
    """
    from ncca_scale import load
    from ncca_scale.evaluation.pictures.sample import draw_sample
    from ncca_scale.evaluation.report.page import explaining, render

    url = check_report(out, X, Y, overwrite)
    names = {
        role: Location.parse(source).label
        for role, source in {"x": X, "y": Y, "labels": labels}.items()
        if is_path(source)
    }
    fitted = load(model) if is_path(model) else model
    sample = draw_sample(fitted, X, Y, labels, confounds)
    page = render(
        fitted.info_,
        sample,
        names,
        explaining(fitted, *((X, Y) if sample.held_out else ()), confounds=confounds),
    )
    storage.prepare_output(url)
    with storage.create(url) as file:
        file.write(page.encode(errors="replace"))
        check_replaceable(url, overwrite, _is_report)


def check_report(out: storage.PathLike, X: Any, Y: Any, overwrite: bool) -> str:
    """Raise unless a report can be written to ``out``, whose URL is returned."""
    url = storage.locate(out)
    if (X is None) != (Y is None):
        raise InputError("A report needs both views of the held-out pairs (X and Y), or neither.")
    if not url.lower().endswith((".html", ".htm")):
        raise InputError(f"A report is a web page, so end {storage.redact(url)} with .html.")
    if os.path.isdir(url):
        raise OutputExistsError(f"{url} is a folder. Choose another path.")
    check_replaceable(url, overwrite, _is_report)
    return url


def _is_report(url: str) -> bool:
    return _MARK in storage.read_bytes(url, 0, 1024)
