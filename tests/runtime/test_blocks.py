"""Workspace blocks are verified when they are read."""

import numpy as np
import pytest

from ncca_scale.errors import StorageError
from ncca_scale.storage.blocks import Block, in_memory, write_block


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


def test_blocks_under_a_folder_can_be_kept_in_memory(tmp_path):
    inside, beside = f"{tmp_path}/a/block", f"{tmp_path}/ab"
    with in_memory(f"{tmp_path}/a"):
        for url in (inside, beside):
            write_block(url, {"values": np.ones((4, 3))})
            Block(url)["values"][:] = 0  # A reader's array is its own.
            assert Block(url)["values"].sum() == 12
            assert Block(url).layout("values") == (np.float64, (3,))
    assert [path.name for path in tmp_path.iterdir()] == ["ab"]
    with pytest.raises(StorageError, match="missing"):
        Block(inside)
