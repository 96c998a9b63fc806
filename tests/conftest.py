import os
import uuid
import weakref

import pytest
import xxhash
from distributed import Client, LocalCluster

from ncca_scale import CCA, NCCA, PLCCA, storage
from ncca_scale.runtime.job import open_job
from ncca_scale.storage.blocks.resident import ResidentBlocks
from ncca_scale.validation import cross_fitting, stability
from tests.dense import curved_pairs

REFITS = {
    (cross_fitting, "_REPEATED_ROWS"): cross_fitting._REPEATED_ROWS,
    (stability, "RESAMPLES"): stability.RESAMPLES,
}
KEY, SECRET = "dummy-key-4f1c", "dummy/secret-9b7e"


@pytest.fixture(scope="session", autouse=True)
def fewer_refits():
    """Most tests fit hundreds of models and read no verdict. ``usual_refits`` undoes this."""
    with pytest.MonkeyPatch.context() as patch:
        for (module, name), value in zip(REFITS, (0, 4), strict=True):
            patch.setattr(module, name, value)
        yield


@pytest.fixture(scope="session", autouse=True)
def blocks_never_change():
    """Readers share a block's arrays. Read-only ones would have every kernel compiled twice."""
    put, read = ResidentBlocks._put, ResidentBlocks.find

    def digest(block):
        return [xxhash.xxh3_64_intdigest(array.tobytes()) for _, array in block.items()]

    def noted(self, url, block, serial):
        if block.size < 2**18 and isinstance(block.read.__self__, dict):
            digests[block] = digest(block)
        put(self, url, block, serial)

    def checked(self, url):
        if (block := read(self, url)) in digests:
            assert digest(block) == digests[block], f"{url} was changed"
        return block

    digests = weakref.WeakKeyDictionary()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ResidentBlocks, "_put", noted)
        patch.setattr(
            ResidentBlocks, "find", lambda self, url: read(self, url) and checked(self, url)
        )
        yield


@pytest.fixture
def mudata():
    try:
        import mudata
    except TypeError as error:  # Some of its releases do not load beside the newest anndata.
        pytest.skip(f"mudata cannot be imported: {error}")
    return mudata


@pytest.fixture
def usual_refits(monkeypatch):
    for (module, name), value in REFITS.items():
        monkeypatch.setattr(module, name, value)


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1GiB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    """Two worker processes, active for this test alone."""
    with Client(cluster) as client:
        yield client


@pytest.fixture
def job(tmp_path):
    """A job that runs in this process."""
    with open_job(tmp_path / "work") as job:
        yield job


@pytest.fixture(scope="module")
def s3_environment():
    """Serve S3 with moto on loopback, and point this process and its children at that alone."""
    from moto.server import ThreadedMotoServer
    from s3fs import S3FileSystem

    from ncca_scale.storage.s3 import PatientS3

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    variables = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_MAX_ATTEMPTS": "1",
        "AWS_EC2_METADATA_DISABLED": "true",
        **dict.fromkeys(
            ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"), os.devnull
        ),
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in variables.items():
            patch.setenv(name, value)
        yield variables
    for kind in (S3FileSystem, PatientS3):
        kind.clear_instance_cache()
    server.stop()


@pytest.fixture
def bucket(s3_environment):
    url = f"s3://test-{uuid.uuid4().hex}"
    fs, path = storage.filesystem(url)
    fs.mkdir(path)
    return url


KINDS = {
    "ncca": lambda: NCCA(2, bandwidth="adaptive"),
    "blended in a kernel space": lambda: NCCA(2, space="kernel", space_rank=100, blend=0.5),
    "blended with a network": lambda: NCCA(2, blend=0.5, blend_hidden=32, check=False),
    "among network variates": lambda: NCCA(2, space="cca", space_hidden=16, check=False),
    "network map": lambda: NCCA(2, space="cca", space_hidden=16, blend=1, check=False),
    "kernel map": lambda: NCCA(2, space="kernel", space_rank=100, space_rounds=1, blend=1),
    "linear map": lambda: NCCA(2, space="cca", blend=1),
    "cca": lambda: CCA(2),
    "plcca": lambda: PLCCA(2),
}


@pytest.fixture(scope="session", params=KINDS)
def any_model(request):
    """Every kind of model, fitted on ``curved_pairs(600)``. Tests must not change it."""
    return KINDS[request.param]().fit(*curved_pairs(600))
