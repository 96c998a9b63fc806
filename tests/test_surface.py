"""Programs written against a release keep working, so the public surface only grows."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.released import surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("released/*/names.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def recorded(release, part):
    return json.loads((release / f"{part}.json").read_text()).items()


@each_release
def test_released_names_take_the_same_arguments(release):
    names = surface.names()
    for name, before in recorded(release, "names"):
        assert name in names
        if before is not None:
            now, positional = names[name], [each for each in before if each[0] != "*"]
            # An argument that was required may have gained a default.
            required = {each.lstrip("*") for each in before if "=" not in each}
            now = [each.split("=")[0] if each.split("=")[0] in required else each for each in now]
            assert now[: len(positional)] == positional, name
            old, new = ({each.lstrip("*") for each in side} for side in (before, now))
            assert old <= new, name
            required = {each.lstrip("*") for each in now if "=" not in each and "**" not in each}
            assert required <= old, name


@each_release
def test_released_errors_are_caught_and_exit_alike(release):
    exceptions = surface.exceptions()
    for name, (code, *bases) in recorded(release, "exceptions"):
        assert exceptions[name][0] == code, name
        assert set(bases) <= set(exceptions[name]), name


@each_release
def test_released_commands_take_the_same_flags(release):
    flags, released = surface.flags(), dict(recorded(release, "flags"))
    for name, before in released.items():
        now = flags[name]
        assert json.loads(json.dumps(now["default"])) == before["default"], name
        widened = before["nargs"] is None and now["nargs"] in ("?", "+", "*")
        assert widened or now["nargs"] == before["nargs"], name
        assert now["required"] <= before["required"], name
        assert not now["choices"] or set(before["choices"] or [None]) <= set(now["choices"]), name
    commands = {name.split()[0] for name in released}
    added = [name for name in flags.keys() - released.keys() if name.split()[0] in commands]
    assert not [name for name in added if flags[name]["required"]]


def test_the_warm_up_is_still_a_command():
    source = Path(importlib.util.find_spec("ncca_scale.neighbors.warm").origin).read_text()
    assert 'if __name__ == "__main__":' in source


def test_small_fits_load_no_compiler():
    code = (
        "import sys, ncca_scale; assert 'sklearn' not in sys.modules;"
        "from ncca_scale.datasets import make_gaussian; x, y = make_gaussian(300);"
        "ncca_scale.NCCA(2).fit(x, y).transform(x);"
        "print({'numba', 'pynndescent', 'distributed'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
