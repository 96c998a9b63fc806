"""A model is its list of stages."""

import numpy as np
import pytest

from ncca_scale import NCCA, load
from ncca_scale.model import MemoryArrays, Model
from ncca_scale.stages.listing import chain_of, listed
from tests.dense import curved_pairs

X, Y = curved_pairs(200)


@pytest.mark.parametrize(
    ("settings", "kinds"),
    [
        ({}, ["reduce", "neighbors", "rotate"]),
        ({"space": "kernel", "blend": 0.5}, ["reduce", "features", "neighbors", "rotate"]),
        ({"space": "cca", "blend": 1}, ["reduce", "features", "rotate"]),
    ],
)
def test_the_manifest_lists_the_kinds(settings, kinds, tmp_path):
    NCCA(2, check=False, **settings).fit(X, Y, out=tmp_path / "model")
    assert [each["kind"] for each in load(tmp_path / "model").info_["chains"]["y"]] == kinds


def test_the_list_and_its_arrays_are_all_that_embedding_needs(any_model):
    entries, contents = listed({"x": chain_of(any_model._model, "x")})
    info = {"chains": entries, "settings": any_model.info_["settings"], "views": ["x"]}
    again = chain_of(Model(info, MemoryArrays.of(contents)), "x")
    np.testing.assert_array_equal(again(X), any_model.transform(X))
