"""Labelled results, on the two winter fields of the eofs package, against xeofs."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from eofs.examples import example_data_path

from ncca_scale import CCA, NCCA, PLCCA, NCCAWarning, load
from ncca_scale.errors import InputError, ModelError
from ncca_scale.evaluation import plot_loadings
from tests.cli.support import here
from tests.dense import curved_pairs

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def fields():
    sst = xr.load_dataset(example_data_path("sst_ndjfm_anom.nc")).sst
    height = xr.load_dataset(example_data_path("hgt_djf.nc")).z[-50:, 0].drop_vars("pressure")
    return sst, height.assign_coords(time=sst.time)


@pytest.fixture(scope="module")
def model(fields, tmp_path_factory):
    out = tmp_path_factory.mktemp("fields") / "model"
    CCA(3, pca=6, column_weights="coslat", check=False).fit(*fields, out=out)
    return out


def test_other_units_get_a_warning(fields):
    model = CCA(2, pca=4, check=False).fit(fields[0].assign_attrs(units="K"), fields[1])
    with pytest.warns(NCCAWarning, match="units 'mK', and the training data had 'K'"):
        model.transform(fields[0].assign_attrs(units="mK"))


@pytest.mark.parametrize("standardize", [False, True])
def test_the_same_correlations_and_patterns_as_xeofs(fields, standardize, monkeypatch):
    from xeofs.cross import CCA as Theirs
    from xeofs.preprocessing import pca
    from xeofs.single import EOF

    # Its CCA has no setting for an exact PCA, or for that PCA's seed.
    monkeypatch.setattr(pca, "SVD", partial(pca.SVD, solver="full"))
    fields = [each.sel(latitude=slice(89)) for each in fields]  # xeofs has NaN at the pole.
    ours = CCA(3, pca=6, column_weights="coslat", standardize=standardize, check=False).fit(*fields)
    theirs = Theirs(3, standardize, use_coslat=True, n_pca_modes=6, solver="full", random_state=0)
    theirs.fit(*fields, dim="time")
    correlations = xr.corr(*theirs.scores(), dim="time")
    np.testing.assert_allclose(ours.singular_values_, correlations, atol=1e-5)
    patterns, _ = theirs.homogeneous_patterns()
    for view, field, scores, pattern in zip("xy", fields, theirs.scores(), patterns, strict=True):
        own = ours.transform(field, view=view).rename(component="mode")
        signs = np.sign(agreement := xr.corr(own, scores, dim="time"))
        assert (abs(agreement) > 1 - 1e-6).all()
        whole = (xr.corr(field, scores, dim="time") * signs).transpose("mode", ...)
        np.testing.assert_allclose(ours.loadings(view), whole, atol=1e-5)
        # Their own patterns are of the field as its leading EOFs rebuild it.
        eofs = EOF(6, standardize=standardize, use_coslat=True, solver="full").fit(field, "time")
        rebuilt = ours.loadings(view, eofs.inverse_transform(eofs.scores()))
        np.testing.assert_allclose(rebuilt, (pattern * signs).transpose("mode", ...), atol=1e-5)


def test_results_have_the_inputs_coordinates_and_gaps(fields, model):
    model, (sst, height) = load(model), fields
    land = sst.isnull().all("time")
    for result in (model.loadings("x"), model.x_weights_, model.importance(sst, height)):
        assert (result.isnull() == land).all()
        xr.testing.assert_equal(result.latitude, sst.latitude)
    values, spreads = model.predict_x(height, return_std=True)
    for each in (values, spreads):
        xr.testing.assert_equal(each.isnull(), sst.isnull())
    np.testing.assert_array_equal(values, model.predict_x(height.values))
    assert model.loadings("y").latitude.units == height.latitude.units
    centred = height - height.mean("time")
    expected = xr.dot(centred, model.y_weights_, dim=["latitude", "longitude"])
    xr.testing.assert_allclose(model.transform_y(height), expected, atol=1e-4)
    lazy = model.transform_y(height.transpose().chunk(time=20))
    assert lazy.chunks
    xr.testing.assert_allclose(lazy.compute(), expected, atol=1e-4)
    for each in (model.transform_joint(sst, height), model.pair_scores(sst, height)):
        xr.testing.assert_equal(each.time, sst.time)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_netcdf_embedding_has_the_inputs_times(fields, model, tmp_path, calendar):
    height = fields[1].drop_encoding().convert_calendar(calendar, align_on="date")
    height.to_netcdf(tmp_path / "z.nc")
    here("transform", model, tmp_path / "z.nc", "--view", "y", "--out", tmp_path / "g.nc").ok()
    xr.testing.assert_allclose(
        xr.load_dataarray(tmp_path / "g.nc"), load(model).transform_y(height)
    )


def test_netcdf_outputs(fields, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sst, fitted = fields[0].drop_encoding(), load(model)
    (height := fields[1].drop_encoding()).to_netcdf("z.nc")
    fitted.transform_to(height, "g.nc", view="y")
    here("predict", model, "z.nc", "--view", "y", "--std", "--out", "g.nc").refused(2, "exists")
    fitted.predict_x("z.nc", True, out="g.nc", overwrite=True)
    predicted = xr.load_dataset("g.nc")
    for name, expected in zip(("sst", "sst_std"), fitted.predict_x(height, True), strict=True):
        xr.testing.assert_allclose(predicted[name], expected)
    here("explain", model, "--out", "loadings.nc").ok()
    xr.testing.assert_equal(xr.load_dataarray("loadings.nc"), fitted.loadings())
    sst.to_netcdf("theirs.nc")
    here("explain", model, "--out", "theirs.nc", "--overwrite").refused(2, "never")


def test_a_tables_ids_in_netcdf(tmp_path):
    x, y = (pd.DataFrame(v, [f"{n:03d}" for n in range(40)]) for v in curved_pairs(40))
    model = CCA(1, check=False).fit(x, y := y.add_prefix("y"))
    model.predict(x, out=tmp_path / "y.nc")
    found = xr.load_dataarray(tmp_path / "y.nc").to_pandas()
    np.testing.assert_array_equal(found.loc[y.index, y.columns], model.predict(x))


def test_a_dataset_is_one_view(fields, tmp_path):
    sst, height = (each.drop_encoding() for each in fields)
    both = xr.Dataset(
        {"sst": sst.rename(latitude="y", longitude="x"), "mean": height.mean("longitude")}
    )
    both = both.drop_vars([name for name in both.coords if name not in both.dims])
    plain = np.hstack([each.values.reshape(50, -1) for each in both.values()])
    settings = {"pca": 5, "standardize": True, "lags": (1, 0), "check": False}
    expected = CCA(2, **settings).fit(plain, height.values)
    both.to_netcdf(tmp_path / "x.nc")
    for source in (both, f"{tmp_path}/x.nc::sst,mean"):
        model = CCA(2, **settings).fit(source, height)
        shuffled = both[["mean", "sst"]].isel(x=slice(None, None, -1)).assign(more=height)
        for rows in (shuffled, shuffled.chunk(time=7), tmp_path / "x.nc"):
            np.testing.assert_allclose(model.transform(rows), expected.transform(plain), atol=1e-4)
        own = model.loadings()["mean"].sel(lag=0).T
        np.testing.assert_allclose(own, expected.loadings().loc[0][-29:], atol=1e-5)
    assert dict(model.predict_x(height).sizes) == dict(both.sizes)
    with pytest.raises(InputError, match="lacks the variable 'mean'"):
        model.transform(both.sst)


def test_a_grid_is_drawn_as_maps(fields, model):
    model = load(model)
    first = plot_loadings(model, components=2).axes[0]
    drawn = first.collections[0].get_array().filled(np.nan).reshape(fields[0].shape[1:])
    np.testing.assert_array_equal(drawn, model.loadings()[0])
    assert (first.get_xlabel(), first.get_ylabel()) == ("longitude", "latitude")


@pytest.mark.parametrize("model", [PLCCA(2), NCCA(2, space="linear", blend=1), CCA(2, ridge=0.1)])
def test_weights_give_the_embedding(model):
    x, y = curved_pairs(200)
    model.set_params(check=False, standardize=True).fit(x, y)
    np.testing.assert_allclose((x - x.mean(0)) @ model.x_weights_, model.transform(x), atol=1e-4)
    if isinstance(model, PLCCA):
        with pytest.raises(ModelError, match="not mapped linearly"):
            _ = model.y_weights_
