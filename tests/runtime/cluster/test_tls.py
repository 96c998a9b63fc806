from distributed import Security

from ncca_scale import NCCA
from tests.cli.support import FLAGS, assert_same_model, cli, write_pair


def tls_flags(folder):
    """Return the flags for a new self-signed certificate."""
    folder.mkdir()
    made = Security.temporary()
    (folder / "cert.pem").write_text(made.tls_client_cert)
    (folder / "key.pem").write_text(made.tls_client_key)
    cert, key = folder / "cert.pem", folder / "key.pem"
    return "--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key


def test_fit_over_tls_on_a_worker_with_several_threads(processes, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(NCCA, "_block_rows", 300)
    tls = tls_flags(tmp_path / "trusted")
    processes.scheduler(*tls)
    processes.worker(*tls, threads=3)
    assert processes.address.startswith("tls://")
    fit = "fit", *write_pair(tmp_path), *FLAGS, "--scheduler", processes.address
    cli(*fit, *tls, "--out", tmp_path / "model").ok()
    assert_same_model(tmp_path / "model", expected)

    for flags in ((), tls_flags(tmp_path / "other")):
        refused = cli(*fit, *flags, "--out", tmp_path / "m", "--cluster-timeout", 0.5)
        refused.refused(5, "Cannot connect", "certificate")
