import pytest

from ncca_scale import CCA, NCCA, PLCCA
from tests.dense import curved_pairs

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
