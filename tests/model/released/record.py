"""Record a model of each method in a new format version: python -m tests.model.released.record"""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from ncca_scale import CCA, NCCA, PLCCA
from ncca_scale.baselines import ACE, DCCA, FKCCA, NKCCA
from ncca_scale.model import FORMAT_VERSION
from tests.dense import curved_pairs, in_blocks

if __name__ == "__main__":
    archive = Path(__file__).with_name(f"format-{FORMAT_VERSION}")
    assert not archive.with_suffix(".zip").exists(), "A released example is never replaced."
    X, Y = curved_pairs(120)
    expected = dict(zip("XY", curved_pairs(10, seed=1), strict=True))
    models = {
        "ncca": NCCA(2),
        "scan": in_blocks(NCCA(2, 5, search="scan", extension="local-linear", space="cca"), 70),
        "plcca": PLCCA(metric="cosine"),
        "cca": CCA(),
        "nkcca": NKCCA(2, rank=10),
        "fkcca": FKCCA(2, rank=10),
        "dcca": DCCA(2, hidden_layers=(4,), epochs=2),
        "ace": ACE(2),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, model in models.items():
            model.fit(X, Y, out=f"{folder}/{name}")
            expected[name] = np.hstack(
                [model.transform(expected["X"]), model.transform_y(expected["Y"])]
            )
        np.savez(f"{folder}/expected.npz", **expected)
        shutil.make_archive(str(archive), "zip", folder)
