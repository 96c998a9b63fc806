"""Hosts on one machine: each has its own network stack, its own name and its own disk."""

import os
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import trustme

import ncca_scale
from tests.runtime.cluster.processes import wait_until

WORKERS = "worker1", "worker2", "worker3"
NAMES = "store", "scheduler", "driver", *WORKERS
# Addresses reserved for documentation. The bridge has no link to any other network.
ADDRESSES = {name: f"192.0.2.{number}" for number, name in enumerate(("hub", *NAMES), 1)}

HOME = "/run/home"
# The host's own folder appears at HOME. The others' are hidden, and the system is read-only.
_ENTER = f"""
hostname "$1" && mount --rbind "$2/$1" {HOME} && mount -t tmpfs -o ro tmpfs "$2/.." &&
mount -o remount,bind,ro / && cd {HOME} && shift 2 && exec "$@"
"""


def run(*command):
    subprocess.run(list(map(str, command)), check=True, stdin=subprocess.DEVNULL)


def ip(words):
    run("ip", *words.split())


class Network:
    """Call it in new network, mount and process namespaces, whose end removes everything."""

    def __init__(self, root, environment):
        self.root, self.logs, self._environment = root / "hosts", root / "logs", environment
        self.logs.mkdir()
        self.root.mkdir()
        run("mount", "-t", "tmpfs", "tmpfs", "/run")
        os.mkdir(HOME)
        ip("link set lo up")
        ip("link add net up type bridge")
        ip(f"address add {ADDRESSES['hub']}/24 dev net")
        authority = trustme.CA()
        for name in NAMES:
            ip(f"netns add {name}")
            ip(f"link add to-{name} master net up type veth peer eth0 netns {name}")
            ip(f"-n {name} address add {ADDRESSES[name]}/24 dev eth0")
            ip(f"-n {name} link set lo up")
            ip(f"-n {name} link set eth0 up")
            (self.root / name).mkdir()
            authority.cert_pem.write_to_path(self.root / name / "ca.pem")
            own = authority.issue_cert(ADDRESSES[name]).private_key_and_cert_chain_pem
            own.write_to_path(self.root / name / "own.pem")

    def install(self):
        """Give each host a copy of the package, with the kernels that are compiled so far."""
        for name in NAMES:
            package = Path(ncca_scale.__file__).parent
            shutil.copytree(package, self.root / name / "ncca_scale", dirs_exist_ok=True)

    def start(self, name, *command, **how):
        enter = "ip", "netns", "exec", name, "unshare", "--uts", "sh", "-c", _ENTER, "sh"
        own = dict.fromkeys(("HOME", "TMPDIR", "PYTHONPATH"), HOME)
        own |= {"AWS_CA_BUNDLE": f"{HOME}/ca.pem", "PATH": os.environ["PATH"]}
        with open(self.logs / f"{name}.log", "ab") as log:
            return subprocess.Popen(
                list(map(str, (*enter, name, self.root, *command))),
                **{"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log, **how},
                env=self._environment | own,
            )

    @contextmanager
    def cut_off(self, name):
        """Drop the host's packets, with no word to either end."""
        ip(f"link set to-{name} nomaster")
        try:
            yield
        finally:
            ip(f"link set to-{name} master net")

    @contextmanager
    def delayed(self, name, milliseconds):
        """Hold the host's packets back in each direction. Not every kernel has netem."""
        near, far, bridge, hub = f"a-{name}", f"b-{name}", f"c-{name}", Path(f"/run/vde-{name}")
        ip(f"link add {bridge} up type bridge")
        for tap, master in (near, bridge), (far, "net"):
            ip(f"tuntap add {tap} mode tap")
            ip(f"link set {tap} master {master} up")
        # Both end when their standard input does.
        how = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        relays = [subprocess.Popen(["vde_switch", "--hub", "--tap", near, "--sock", hub], **how)]
        wait_until((hub / "ctl").exists)
        wire = "wirefilter", "-v", f"{hub}:tap://{far}", "-d", str(milliseconds)
        relays.append(subprocess.Popen(wire, **how))
        ip(f"link set to-{name} master {bridge}")
        try:
            yield
        finally:
            ip(f"link set to-{name} master net")
            stop(*relays)
            for link in near, far, bridge:
                ip(f"link delete {link}")
            shutil.rmtree(hub, ignore_errors=True)


def stop(*processes):
    for process in processes:
        with suppress(ProcessLookupError):
            process.send_signal(signal.SIGKILL)
        process.wait()
