"""Programs written against a release keep working, so public names and arguments only grow."""

import importlib
import inspect
import json
import subprocess
import sys
from pathlib import Path

MODULES = ("ncca_scale", "ncca_scale.baselines", "ncca_scale.datasets", "ncca_scale.evaluation")
RECORD = Path(__file__).with_name("surface.json")


def surface():
    """Return each public function's arguments. Running this file records them."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            members = {"": thing}
            if inspect.isclass(thing):
                members = {f".{key}": value for key, value in inspect.getmembers(thing)}
            for key, value in members.items():
                ours = inspect.isfunction(value) and value.__module__.startswith("ncca_scale")
                if ours and (key == ".__init__" or not key.startswith("._")):
                    arguments = inspect.signature(value).parameters.values()
                    found[f"{module.__name__}.{name}{key}"] = " ".join(
                        "*" * (each.kind == each.KEYWORD_ONLY) + each.name for each in arguments
                    )
    return {name: arguments for name, arguments in found.items() if "_request" not in name}


def test_the_public_surface_is_the_recorded_one():
    assert surface() == json.loads(RECORD.read_text())


def test_small_fits_load_no_compiler():
    code = (
        "import sys, ncca_scale; assert 'sklearn' not in sys.modules;"
        "from ncca_scale.datasets import make_gaussian; x, y = make_gaussian(300);"
        "ncca_scale.NCCA(2).fit(x, y).transform(x);"
        "print({'numba', 'pynndescent', 'distributed'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


if __name__ == "__main__":
    RECORD.write_text(json.dumps(surface(), indent=1) + "\n")
