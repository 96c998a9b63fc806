"""The deployment files agree with the package. deploy/validate.py checks their schemas."""

import re
import shlex
import tomllib
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from ncca_scale._version import __version__
from ncca_scale.cli.entry import build_parser
from ncca_scale.cli.options import cluster_options

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def values_of(key, node):
    if isinstance(node, dict):
        for name, value in node.items():
            yield from [value] if name == key else values_of(key, value)
    elif isinstance(node, list):
        for value in node:
            yield from values_of(key, value)


def commands_in(name):
    text = (DEPLOY / name).read_text()
    if name.endswith(".yaml"):
        return list(values_of("command", yaml.safe_load(text)))
    lines = re.findall(r"^(?:ExecStart=\S*/| +)(ncca-scale .*)", text, re.MULTILINE)
    return [shlex.split(line.replace('"$@"', "")) for line in lines]


@pytest.mark.parametrize(
    "name",
    [
        "compose.yaml",
        "kubernetes/fit-daskjob.yaml",
        "kubernetes/embed-cronjob.yaml",
        "slurm/fit.sbatch",
        "systemd/ncca-embed.service",
    ],
)
def test_command_lines_parse(name):
    commands = commands_in(name)
    assert "ncca-scale" in [program for program, *_ in commands]
    for program, *arguments in commands:
        if program == "ncca-scale":
            cluster_options(build_parser().parse_args(arguments))
        else:
            assert program == "dask"
            command = import_module(f"distributed.cli.dask_{arguments[0]}").main
            extra = command.make_context(program, arguments[1:]).params["preload_argv"]
            assert not extra


def test_the_image_is_this_version_and_warms_a_module_that_exists():
    manifests = [yaml.safe_load(path.read_text()) for path in DEPLOY.rglob("*.yaml")]
    assert set(values_of("image", manifests)) == {f"ncca-scale:{__version__}"}
    (module,) = re.findall(r"python -m (ncca_scale\S+)", (DEPLOY / "Dockerfile").read_text())
    assert find_spec(module)


def test_a_job_that_fails_is_not_restarted_for_ever():
    manifests = [yaml.safe_load(path.read_text()) for path in DEPLOY.glob("kubernetes/*.yaml")]
    assert list(values_of("restartPolicy", manifests)) == ["Never"] * len(manifests)


def test_constraints_pin_every_dependency_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (DEPLOY / "constraints.txt").read_text().splitlines()
    pairs = (line.split("==") for line in lines if not line.startswith("#"))
    pins = {canonicalize_name(name): version for name, version in pairs}
    extras = project["optional-dependencies"]
    for needed in map(Requirement, [*project["dependencies"], *extras["s3"], *extras["hdf5"]]):
        assert pins[canonicalize_name(needed.name)] in needed.specifier
