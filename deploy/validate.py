"""Check the deployment files with their own tools' schemas. README.md lists what to install."""

import importlib.metadata
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jsonschema
import yaml

HERE = Path(__file__).parent
TOOLS = Path(sys.executable).parent
_CRD = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml"


def run(*command: str | Path) -> None:
    subprocess.run(command, check=True, capture_output=True, text=True)


def dockerfile() -> None:
    run(TOOLS / "hadolint", HERE / "Dockerfile")


def compose() -> None:
    run(TOOLS / "check-jsonschema", "--builtin-schema=vendor.compose-spec", HERE / "compose.yaml")


def cron_job() -> None:
    run(TOOLS / "kubernetes-validate", "--strict", HERE / "kubernetes/embed-cronjob.yaml")


def dask_job() -> None:
    path = importlib.metadata.distribution("dask-kubernetes").locate_file(_CRD)
    (version,) = yaml.safe_load(path.read_text())["spec"]["versions"]
    manifest = yaml.safe_load((HERE / "kubernetes/fit-daskjob.yaml").read_text())
    schema = _closed(version["schema"]["openAPIV3Schema"])["properties"]["spec"]
    jsonschema.Draft4Validator(schema).validate(manifest["spec"])
    # The definition leaves parts of a pod open, so each is also checked as a plain Pod.
    job, cluster = manifest["spec"]["job"], manifest["spec"]["cluster"]["spec"]
    with tempfile.TemporaryDirectory() as folder:
        for part in (job, cluster["worker"], cluster["scheduler"]):
            pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}}
            Path(folder, "pod.yaml").write_text(json.dumps({**pod, "spec": part["spec"]}))
            run(TOOLS / "kubernetes-validate", "--strict", Path(folder, "pod.yaml"))


def slurm() -> None:
    run("shellcheck", HERE / "slurm/fit.sbatch")


def systemd() -> None:
    with tempfile.TemporaryDirectory() as folder:
        # The check insists that the program exists, so the copy names one that does.
        for unit in (HERE / "systemd").iterdir():
            text = unit.read_text().replace("/opt/ncca/bin/ncca-scale", str(shutil.which("true")))
            Path(folder, unit.name).write_text(text)
        # Without this flag, a mistyped key is only a warning.
        run("systemd-analyze", "verify", "--recursive-errors=no", *Path(folder).iterdir())


def _closed(schema: Any) -> Any:
    """Refuse unknown fields, which the API server would drop without a word."""
    if not isinstance(schema, dict):
        return schema
    closed = {key: _closed(value) for key, value in schema.items()}
    if schema.get("type") == "object" and "properties" in schema:
        closed.setdefault("additionalProperties", "x-kubernetes-preserve-unknown-fields" in schema)
    return closed


def passes(check: Callable[[], None]) -> bool:
    try:
        check()
    except subprocess.CalledProcessError as error:
        print(f"FAILED  {check.__name__}\n{error.stdout}{error.stderr}")
    except jsonschema.ValidationError as error:
        print(f"FAILED  {check.__name__}\n{error.json_path}: {error.message}")
    except FileNotFoundError as error:
        print(f"FAILED  {check.__name__}\n{error.filename} is missing; see README.md.")
    else:
        print(f"ok      {check.__name__}")
        return True
    return False


if __name__ == "__main__":
    results = [passes(check) for check in (dockerfile, compose, cron_job, dask_job, slurm, systemd)]
    sys.exit(not all(results))
