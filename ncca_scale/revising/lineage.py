"""What the record of a model that is made from another starts with."""

import uuid
from collections.abc import Collection
from typing import Any

from ncca_scale._version import __version__
from ncca_scale.model import FORMAT_VERSION, Model
from ncca_scale.runtime.job import Job


def successor(job: Job, model: Model, outdated: Collection[str]) -> dict[str, Any]:
    """``ancestors`` are the latest models whose coordinates this one has."""
    old = model.info
    return {key: value for key, value in old.items() if key not in (*outdated, "alignment")} | {
        "id": uuid.uuid4().hex,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "aligned_to": old["id"],
        "ancestors": [*filter(None, old.get("ancestors", [old.get("aligned_to")])), old["id"]][
            -1000:
        ],
        "stages": job.stages,
        "warnings": job.warnings,
    }
