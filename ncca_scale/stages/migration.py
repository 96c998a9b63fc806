"""Models of formats 1 and 2 list no stages, so those are inferred from their arrays' names."""

import re
from typing import Any

from ncca_scale.model import Model

Entry = dict[str, Any]
"""A stage's ``kind``, the names of its ``arrays``, its ``settings``, and its ``parts``."""


def inferred_entries(model: Model, view: str) -> list[Entry]:
    info, described, contents = model.info, model.info["views"][view], model.arrays.contents

    def entry(kind: str, folder: str, names: str, parts: Any = (), **settings: Any) -> Entry:
        start = f"{view}/{folder}"
        arrays = {
            n.removeprefix(start): n
            for n in contents
            if re.fullmatch(re.escape(start) + f"({names})", n)
        }
        return {"kind": kind, "arrays": arrays, "settings": settings, "parts": dict(parts)}

    def first_found(*entries: Entry) -> list[Entry]:
        return [each for each in entries if each["arrays"]][:1]

    def network(folder: str) -> Entry:
        return entry("network", folder, r"(weights|bias)\d+")

    def projection(folder: str) -> Entry:
        found = first_found(
            entry("nystrom", folder, "landmarks|bandwidth|metric"),
            entry("fourier", folder, "frequencies|phases"),
            network(folder),
        )
        [features] = found or [entry("identity", folder, "", dims=described["dims"])]
        return entry("features", folder, "mean|directions", {"features": features})

    is_float32 = "compacted" in info and model.arrays.read(f"{view}/projection").itemsize == 4
    reducer = entry(
        "reduce-float32" if is_float32 else "reduce",
        "",
        "mean|projection|removal|scales|lost",
        {"normalizer": entry("normalize", "", "idf", method=described.get("normalize"))},
        cosine=described["cosine"],
    )
    linear = entry("linear", "", "weights")
    if f"{view}/table" in contents:
        smoother = entry(
            "neighbors",
            "",
            "rows|labels|table|centroids|offsets",
            [("blend", each) for each in first_found(network("blend/"), linear)],
            search=info["search"][view],
            trained=info["kernels"][view],
            share=info["settings"].get("blend", 0.0),
        )
        learned = [*first_found(projection("space/")), smoother]
    else:
        learned = first_found(network("network/"), linear, projection("features/"))
    rotation = {"kind": "rotate", "arrays": {"rotation": "rotation"}, "settings": {}, "parts": {}}
    return [reducer, *learned, rotation]
