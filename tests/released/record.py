"""Record what a release stores and offers, in a folder named after its commit.

PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released/record.py COMMIT
"""

import json
import os
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import surface
import zarr

from ncca_scale import CCA, NCCA, NCCACV, PLCCA, MultiNCCA, ReadOptions, load
from ncca_scale.baselines import ACE, DCCA, FKCCA, NKCCA
from ncca_scale.cli import main
from tests.dense import curved_pairs, in_blocks

HERE = Path(__file__).parent.resolve()
X, Y = curved_pairs(120)
NEW_X, NEW_Y = curved_pairs(30, seed=1)


def record_models():
    models = {
        "ncca": NCCA(2),
        "scan": in_blocks(NCCA(2, 5, search="scan", extension="local-linear", space="cca"), 70),
        "operator": NCCA(2, 5, "adaptive", operator="assembled", keep_operator=True),
        "nccacv": NCCACV(2, grid={"n_neighbors": (5, 10)}),
        "plcca": PLCCA(metric="cosine"),
        "cca": CCA(standardize=True),
        "nkcca": NKCCA(2, rank=10),
        "fkcca": FKCCA(2, rank=10),
        "dcca": DCCA(2, hidden_layers=(4,), epochs=2),
        "ace": ACE(2),
        "kernel-map": NCCA(2, space="kernel", space_rank=10, space_rounds=1, blend=1),
        "kernel-space": NCCA(2, space="kernel", space_rank=10, blend=0.5),
        "network-map": NCCA(2, space="cca", space_hidden=4, blend=1),
        "network-space": NCCA(2, space="cca", space_hidden=4, blend=0.5, blend_hidden=4),
        "wide": NCCA(2, space="linear", blend=1),
        "linear-kernel": NKCCA(2, rank=10, kernel=("linear", "gaussian")),
    }
    for name, estimator in models.items():
        estimator.fit(X, Y, out=f"models/{name}")
    MultiNCCA(2).fit([X, Y, np.where(X[:, :1] > 0.8, np.nan, X**3)], out="models/three")
    NCCA(2).fit(X, Y, confounds=X[:, 0] > 0, out="models/confounds")
    for name in ("ncca", "cca", "network-space"):
        load(f"models/{name}").compact(hidden=4, out=f"models/compact-{name}")
        load(f"models/{name}").update(*curved_pairs(20, seed=2), out=f"models/updated-{name}")
    expected, records = {"X": NEW_X, "Y": NEW_Y}, {}
    for name in sorted(os.listdir("models")):
        model = load(f"models/{name}")
        more = {"confounds": NEW_X[:, 0] > 0} if name == "confounds" else {}
        both = model.transform(NEW_X, **more), model.transform_y(NEW_Y, **more)
        expected[name] = np.hstack(both)
        if not name.startswith("compact"):
            expected[f"{name}-training"] = np.hstack([model.embedding_x_, model.embedding_y_])
        records[name] = {
            "class": type(model).__name__,
            "settings": {key: repr(value) for key, value in model.get_params().items()},
            "attributes": [key for key in vars(model) if key[0] != "_" and key[-1] == "_"],
            "drift": model.drift(NEW_X, **more),
        }
    np.savez("expected.npz", **expected)
    Path("models.json").write_text(json.dumps(records))


def record_outbox():
    Path("inbox").mkdir()
    np.save("inbox/a.npy", NEW_X[:10])
    np.save("inbox/bad.npy", NEW_X[:10] * np.nan)
    np.save("inbox/far.npy", NEW_X + 100)
    zarr.create_array("inbox/b.zarr", data=NEW_X[:20], chunks=(16, NEW_X.shape[1]))
    flags = ["--inbox=inbox", "--outbox=outbox", "--workers=0", "--settle=0", "--max-drift=5"]
    assert main(["embed", "models/ncca", *flags]) == 6


def record_job():
    tables = {"x": X, "y": Y, "x-alone": NEW_X, "y-alone": NEW_Y, "labels": 1 * (X[:, :1] > 0)}
    for name, rows in tables.items():
        table = pd.DataFrame(rows.round(4)).add_prefix("c").add_prefix("r", axis=0)
        table.to_csv(f"{name}.csv", sep=";", index_label="key")
    NCCA(2, read_options=ReadOptions("key")).fit("x.csv", "y.csv", out="models/tables")
    Path("stores").mkdir()
    np.savez("stores/day.npz", rows=NEW_X, other=NEW_Y)
    shutil.copy(HERE / "job.toml", ".")
    assert main(["run", "job.toml"]) == 0
    np.savez("job.npz", y=np.load("job/y.npy"), x=np.load("job/outbox/day.npz.npy"))
    shutil.rmtree("job")


def without_machine_paths():
    ledger = Path("outbox/ledger.json")
    ledger.write_text(ledger.read_text().replace(f"{Path.cwd()}/", ""))


if __name__ == "__main__":
    release = HERE / sys.argv[1]
    release.mkdir()  # A release's record is never replaced.
    for part in (surface.names, surface.exceptions, surface.flags):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part().items())
        (release / f"{part.__name__}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        record_models()
        record_outbox()
        record_job()
        without_machine_paths()
        shutil.make_archive(str(release / "stored"), "xztar")
