"""From a model's record and a sample of rows to the page."""

import json
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from sklearn.manifold import TSNE
from threadpoolctl import threadpool_limits

from ncca_scale import storage
from ncca_scale.errors import InputError, ModelError, NCCAWarning
from ncca_scale.evaluation.pictures import figures
from ncca_scale.evaluation.pictures.colours import colour_by
from ncca_scale.evaluation.pictures.maps import has_maps
from ncca_scale.evaluation.pictures.sample import Sample
from ncca_scale.evaluation.plots import plot_loadings, plot_predictions
from ncca_scale.validation.summary import method_note, text_rows, why_no_summary

_PLOTTED_ROWS = 4000
_TSNE_ROWS = 1500


def explaining(model: Any, *pairs: Any, confounds: Any) -> dict[str, Any]:
    """Return the figures that need the model itself, if it keeps what they are made from."""
    found = {}
    with suppress(ModelError), warnings.catch_warnings():
        warnings.simplefilter("ignore", NCCAWarning)  # Drawing the sample has raised the same.
        for view in model.info_["views"]:
            is_map = has_maps(model._driver(view).schema.fields)
            draw = partial(plot_loadings, model, view, components=2 if is_map else 4)
            try:
                found[f"stable {view}"] = draw(interval=0.95)
            except (InputError, ModelError):  # It has too few rows to resample, or keeps none.
                found[f"loadings {view}"] = draw()
        if pairs:
            found["predictions"] = plot_predictions(model, *pairs, confounds=confounds)
    return found


def render(
    info: dict[str, Any], sample: Sample, names: dict[str, str], more: dict[str, Any]
) -> str:
    """Return the HTML. ``names`` says where the model and the data came from."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        finalize=_without_credentials,
        lstrip_blocks=True,
    )
    environment.filters.update(count="{:,}".format, setting=_setting, mebibytes=_mebibytes)
    values = np.asarray(info["singular_values"], float)
    floor = info.get("noise_floor")
    rho = sample.correlations()
    colouring = colour_by(sample.labels, len(sample.f))
    f, g, colours = (part[:_PLOTTED_ROWS] for part in (sample.f, sample.g, colouring.rows))
    pictures = more | {
        "spectrum": figures.spectrum(values, floor),
        "correlations": figures.correlations(rho),
        "f_against_g": figures.f_against_g(f, g, rho, colours),
        "embedding": figures.embedding(f, colours),
    }
    if (points := _tsne(f[:_TSNE_ROWS])) is not None:
        pictures["tsne"] = figures.tsne(points, colours[: len(points)])
    if held := info.get("held_out"):
        pictures["held_out"] = figures.held_out(held, info.get("summary"))
    if info.get("residuals"):
        pictures["convergence"] = figures.convergence(info["residuals"])
    return environment.get_template("report.html").render(
        info=info,
        verdicts=text_rows(info["summary"]) if "summary" in info else [],
        note=method_note(info) if "summary" in info else why_no_summary(info),
        names=names,
        sample=sample,
        floor=floor,
        rho=rho,
        colouring=colouring,
        pictures={name: figures.as_url(figure) for name, figure in pictures.items()},
        plotted_rows=len(f),
        tsne_rows=min(len(f), _TSNE_ROWS),
    )


def _tsne(rows: np.ndarray) -> np.ndarray | None:
    """Return a layout, unless there is one component or next to no distinct rows."""
    if rows.shape[1] < 2 or len(np.unique(rows, axis=0)) < 10:
        return None
    perplexity = min(30, (len(rows) - 1) / 3)
    tsne = TSNE(perplexity=perplexity, max_iter=500, angle=0.7, random_state=0)
    with threadpool_limits(1):  # Its steps are so short that threads stall on a busy machine.
        return tsne.fit_transform(rows)


def _without_credentials(value: Any) -> Any:
    """Every value passes through here before it is escaped."""
    return storage.redact(value) if isinstance(value, str) and type(value) is not Markup else value


def _setting(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _mebibytes(n_bytes: float) -> str:
    return f"{n_bytes / 2**20:,.0f} MiB"
