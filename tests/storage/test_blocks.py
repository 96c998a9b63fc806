"""Workspace blocks are verified when they are read."""

import os
from contextlib import suppress

import numpy as np
import pytest

from ncca_scale.errors import StorageError
from ncca_scale.storage.blocks import Block, in_memory, write_block
from ncca_scale.storage.checkpoint import Checkpoint


@pytest.mark.parametrize(
    "damage",
    [lambda raw: raw[:-1], lambda raw: b"", lambda raw: b"\1" + raw[1:], lambda raw: raw[64:]],
    ids=["cut", "empty", "flipped", "shifted"],
)
def test_damage_is_an_error(tmp_path, damage):
    path = tmp_path / "block"
    write_block(str(path), {"values": np.arange(100.0), "none": np.zeros((0, 3))})
    assert Block(str(path))["values"].tolist() == list(range(100))
    assert Block(str(path))["none"].shape == (0, 3)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(StorageError, match="corrupt"):
        Block(str(path))["values"]


def test_blocks_under_a_folder_stay_in_memory_while_there_is_room(tmp_path):
    (tmp_path / "a").mkdir()
    urls = [f"{tmp_path}/{name}" for name in ("a/first", "a/too-many", "ab")]
    with in_memory(f"{tmp_path}/a", cache_bytes=100):
        for url in urls:
            write_block(url, {"values": np.ones((4, 3))})
            assert Block(url)["values"].sum() == 12
            assert Block(url).layout("values") == (np.float64, (3,))
        assert [*map(os.path.exists, urls)] == [False, True, True]
    assert Block(urls[0])["values"].sum() == 12


def test_a_crash_leaves_no_checkpoint_that_refers_to_lost_blocks(tmp_path):
    checkpoint = Checkpoint(str(tmp_path))

    def step(value):
        write_block(f"{(folder := checkpoint.folder())}/0", {"values": np.full(1000, value)})
        checkpoint.save({"folder": np.array(folder)}, [folder])

    with suppress(KeyError), in_memory(str(tmp_path), cache_bytes=8000):
        step(1.0)
        raise KeyError
    assert checkpoint.load() is None
    with in_memory(str(tmp_path), cache_bytes=18_000):
        for value in (2.0, 3.0, 4.0):  # Each finds the room that the one before the last left.
            step(value)
        assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    assert Block(f"{checkpoint.load()['folder']}/0")["values"][0] == 4


def test_a_long_iteration_in_memory_resumes_from_its_last_files(tmp_path, monkeypatch):
    checkpoint = Checkpoint(str(tmp_path))
    with suppress(KeyError), in_memory(str(tmp_path), cache_bytes=10**6):
        for value, at_risk in enumerate([1e9, -1, 1e9, 1e9]):
            monkeypatch.setattr("ncca_scale.storage.checkpoint._SECONDS_AT_RISK", at_risk)
            write_block(f"{(folder := checkpoint.folder())}/0", {"values": np.array(value)})
            checkpoint.save({"folder": np.array(folder)}, [folder])
        raise KeyError
    assert Block(f"{checkpoint.load()['folder']}/0")["values"] == 1
