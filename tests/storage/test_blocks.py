"""Blocks in files, in a process's memory, and in an iteration."""

import weakref

import numpy as np
import pytest

from ncca_scale.errors import StorageError
from ncca_scale.storage.blocks import find_block, open_block, write_block
from ncca_scale.storage.blocks.resident import ResidentBlocks
from ncca_scale.storage.iteration import Iteration


@pytest.mark.parametrize(
    "damage",
    [lambda raw: raw[:-1], lambda raw: b"", lambda raw: b"\1" + raw[1:], lambda raw: raw[64:]],
    ids=["cut", "empty", "flipped", "shifted"],
)
def test_damage_is_an_error(tmp_path, damage):
    path = tmp_path / "block"
    write_block(str(path), {"values": np.arange(100.0), "none": np.zeros((0, 3))})
    assert open_block(str(path))["values"].tolist() == list(range(100))
    assert open_block(str(path))["none"].shape == (0, 3)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(StorageError, match="corrupt"):
        open_block(str(path))["values"]


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def rows(value, count=100):
    return [("values", np.full(count, value, float))]


def test_the_oldest_blocks_spill_and_are_freed(tmp_path):
    resident = ResidentBlocks(str(tmp_path), 2000)
    for value in range(2):
        resident.write(f"a/{value}", rows(value))
    assert not files_in(tmp_path)
    resident.write("ab", rows(2))
    [spilled] = files_in(tmp_path)
    assert np.fromfile(spilled, float, 100).tolist() == [0] * 100
    assert [resident.open(url)["values"].mean() for url in ("a/0", "a/1", "ab")] == [0, 1, 2]
    resident.remove("a")
    assert ([*resident.blocks], files_in(tmp_path)) == (["ab"], [])


def test_a_large_spilled_file_is_used_again_but_not_while_an_array_maps_it(tmp_path):
    resident = ResidentBlocks(str(tmp_path), 0)
    resident.write("first", rows(1, 300_000))
    held = resident.open("first")["values"][5:]
    resident.remove("first")
    resident.write("second", rows(2, 300_000))
    assert (held == 1).all()
    assert len(both := {*files_in(tmp_path)}) == 2
    del held
    resident.write("third", rows(3, 200_000))
    assert {*files_in(tmp_path)} == both
    assert [resident.open(url)["values"].sum() for url in ("second", "third")] == [600_000] * 2
    resident.close()
    assert not files_in(tmp_path)


def test_a_block_larger_than_the_budget_is_streamed(tmp_path):
    resident, alive = ResidentBlocks(str(tmp_path), 2000), weakref.WeakValueDictionary()

    def arrays():
        for number in range(20):
            assert len(alive) <= 3
            alive[number] = array = np.full(100, float(number))
            yield str(number), array

    resident.write("large", arrays())
    assert [array[0] for _, array in resident.open("large").items()] == [*range(20)]


def test_copies_make_way_and_are_never_spilled(tmp_path):
    resident = ResidentBlocks(str(tmp_path), 2000)
    resident.write("own", rows(0))
    resident.write("copy", rows(1), is_copy=True)
    resident.write("new", rows(2))
    resident.write("refused", rows(3), is_copy=True)
    assert ([*resident.blocks], files_in(tmp_path)) == (["own", "new"], [])


def test_an_iteration_keeps_only_what_its_state_needs_and_counts_on(job):
    iteration = Iteration(job.folder("steps"))
    old, new = iteration.folder(), iteration.folder()
    for folder in old, new:
        write_block(f"{folder}/0", rows(1))
    iteration.save({"step": np.array(7)}, [new])
    assert [bool(find_block(f"{folder}/0")) for folder in (old, new)] == [False, True]
    resumed = Iteration(job.folder("steps"))
    assert resumed.load()["step"] == 7
    assert resumed.folder() == iteration.folder() != new
