"""A scheduler, two workers and a driver, each with a network stack of its own."""

import shutil
import subprocess
import uuid

import pytest

from tests.cli.support import FLAGS, assert_same_model, write_pair

# Addresses reserved for documentation. The namespaces have no link to any other network.
HOSTS = {"scheduler": "192.0.2.1", "a": "192.0.2.2", "b": "192.0.2.3", "driver": "192.0.2.4"}


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


@pytest.fixture
def inside(processes):
    """Return, for each host, the prefix that runs a command in its namespace."""
    if shutil.which("ip") is None:
        pytest.skip("needs iproute2")
    spaces = {host: f"ncca-{uuid.uuid4().hex[:8]}-{host}" for host in HOSTS}
    hub = spaces["scheduler"]
    try:
        for space in spaces.values():
            ip("netns", "add", space)
            processes.callback(ip, "netns", "delete", space)
        ip("-n", hub, "link", "add", "net", "type", "bridge")
    except subprocess.CalledProcessError as error:
        pytest.skip(f"cannot create a network of namespaces: {error.stderr.decode().strip()}")
    for host, space in spaces.items():
        if space != hub:
            port = f"to-{host}"
            ip("-n", hub, "link", "add", port, "type", "veth", "peer", "net", "netns", space)
            ip("-n", hub, "link", "set", port, "master", "net", "up")
        ip("-n", space, "address", "add", f"{HOSTS[host]}/24", "dev", "net")
        for link in ("lo", "net"):
            ip("-n", space, "link", "set", link, "up")
    return {host: ("ip", "netns", "exec", space) for host, space in spaces.items()}


def test_fit_across_network_namespaces(processes, inside, expected, tmp_path):
    processes.scheduler(host=HOSTS["scheduler"], prefix=inside["scheduler"])
    for host in "ab":
        processes.worker(host=HOSTS[host], prefix=inside[host])
    fit = "fit", *write_pair(tmp_path), *FLAGS, "--out", tmp_path / "model"
    join = "--scheduler-file", processes.scheduler_file, "--workers", 2
    driver = processes.start("ncca_scale", *fit, *join, prefix=inside["driver"])
    assert driver.wait() == 0, processes.log
    assert_same_model(tmp_path / "model", expected)
