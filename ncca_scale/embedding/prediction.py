"""One view's columns from another's, by a regression on the pairs that the model keeps."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ncca_scale.embedding.driver import Driver, RowMap
from ncca_scale.embedding.labels import column_labels, fields_of
from ncca_scale.embedding.needs import Needs, sample_bytes, widest_view
from ncca_scale.embedding.sample import RUNS, has_sample, sampled_rows
from ncca_scale.errors import ModelError
from ncca_scale.methods.regression.axes import principal_spaces
from ncca_scale.methods.regression.predictor import Predictor, learn_predictor, predictor_bytes
from ncca_scale.model import MemoryArrays, Model
from ncca_scale.runtime.memory import check_driver
from ncca_scale.runtime.progress import logger
from ncca_scale.stages.features import Nystrom, Projection
from ncca_scale.stages.listing import chain_of
from ncca_scale.stages.reducer import Reducer
from ncca_scale.views import Rows, Schema, followed_by

_AXES_ROWS = 20_000


def prediction(source: Driver, target: Driver, with_spread: bool, remote: bool) -> RowMap:
    """Return the map to the target's columns, followed if asked by as many spreads.

    Of a target that has lags, it is the row whose offset is nearest to 0.
    """
    model, schema = source.model, target.schema
    learn = partial(_learned, model, source.view, target.view, schema.present)
    learned = model.once(f"predictor/{source.view}/{target.view}", learn)
    learned = source.portable(learned) if remote else learned
    names = column_labels(target)
    names += [f"{name}_std" for name in names] * with_spread
    function = _Prediction(chain_of(model, source.view).reducer, learned, schema, with_spread)
    fields = fields_of(target)
    fields += [replace(each, name=f"{each.name}_std") for each in fields] * with_spread
    return RowMap("predict", function, len(names), names, fields=fields)


def predicting_needs(model: Model) -> Needs:
    """The driver learns the regression, and each task holds it and a step of its kernel."""
    n_rows = int(model.arrays.read("sample/bounds")[-1]) if has_sample(model) else 0
    widest = widest_view(model)
    learned, working = predictor_bytes(n_rows, widest)
    driver = sample_bytes(model) + learned + working
    return Needs("predict", 2 * learned + working // 2, driver, embeds=False)


@dataclass(frozen=True)
class _Prediction:
    reducer: Reducer
    learned: Model
    schema: Schema
    with_spread: bool

    def __call__(self, rows: Rows) -> np.ndarray:
        arrays = self.learned.arrays
        predictor = Predictor({name: arrays.read(name) for name in arrays.contents})
        values = predictor(_inputs(self.reducer, rows), self.with_spread)
        return np.hstack([*map(self.schema.put_back, np.hsplit(values, 1 + self.with_spread))])


def _inputs(reducer: Reducer, rows: Rows) -> Rows:
    """Confounds are inputs too, since the columns to predict have their effects."""
    own, design = reducer.parted(rows)
    return followed_by(reducer.prepared(own), design) if design.size else reducer.prepared(own)


def _learned(model: Model, view: str, target: str, columns: slice) -> Model:
    check_driver("predict", predicting_needs(model).driver)
    reducer, other = chain_of(model, view).reducer, chain_of(model, target).reducer
    rows = _inputs(reducer, sampled_rows(model, view, "predicting"))
    if RUNS not in model.arrays.contents:
        raise ModelError(
            "Too few of the model's samples had every view to learn a prediction from. Fit views "
            f"{view} and {target} on their own."
        )
    logger.info("predict: learning view %s from %d pairs", target, rows.shape[0])
    targets = other.normalizer(other.parted(sampled_rows(model, target, "predicting"))[0])
    targets = targets[:, columns]
    spaces = principal_spaces(rows[:: -(-rows.shape[0] // _AXES_ROWS)])
    first = chain_of(model, view).learned[0]
    features = first.features if isinstance(first, Projection) else None
    if isinstance(features, Nystrom) and features.metric is not None and reducer.removal is None:
        spaces.append(Reducer(reducer.mean, reducer.projection @ features.metric))
    found = learn_predictor(rows, targets, model.arrays.read(RUNS), spaces)
    return Model({}, MemoryArrays(dict(found.arrays)))
