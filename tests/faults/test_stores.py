import os
import shutil
import stat
from contextlib import ExitStack
from pathlib import Path

import pytest

from ncca_scale import load
from ncca_scale.errors import NCCAError, OutputExistsError, StorageError
from ncca_scale.storage.claims import claim
from ncca_scale.storage.publish import publishing
from ncca_scale.storage.workspace import open_workspace, remove_abandoned
from tests.cli.support import contents, here, make_pair, names, write_pair


@pytest.mark.parametrize("damage", ["missing", "corrupt"])
def test_no_damaged_file_of_a_model_is_read_as_zeros(undisturbed, tmp_path, damage):
    x, y = make_pair(20, seed=1)

    def use(path):
        model = load(path)
        parts = model.transform(x), model.transform_y(y), model.embedding_x_, model.embedding_y_
        return [part.__array__().tolist() for part in parts]

    undisturbed.save(tmp_path / "model")
    expected = use(tmp_path / "model")
    files = [path for path in (tmp_path / "model").rglob("*") if path.is_file()]
    refused = 0
    for file in (path for path in files if path.suffix != ".json"):
        content = file.read_bytes()
        file.unlink()
        if damage == "corrupt":
            middle = len(content) // 2
            file.write_bytes(
                content[:middle] + bytes([content[middle] ^ 64]) + content[middle + 1 :]
            )
        try:
            assert use(tmp_path / "model") == expected, file  # Then the file was not needed.
        except NCCAError:
            refused += 1
        file.write_bytes(content)
    assert refused >= 6


def test_absent_chunks_in_an_input_are_reported(tmp_path):
    x, y = write_pair(tmp_path)
    shutil.rmtree(f"{x}/c/2")
    outcome = here("fit", x, y, "--method", "cca", "--components", 2, "--out", tmp_path / "m")
    (warning,) = [line for line in outcome.ok().err.splitlines() if line.startswith("warning")]
    assert "x.zarr" in warning
    assert "chunk" in warning


def test_overwrite_spares_inputs_and_other_folders(undisturbed, tmp_path):
    x, y = write_pair(tmp_path)
    undisturbed.save(tmp_path / "model")
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "draft.txt").write_text("years of work")
    before = contents(tmp_path)
    fit = "fit", "--overwrite", "--method", "cca", "--components", 2, "--out"
    for out in (x, f"{x}/c", tmp_path, tmp_path / "thesis", tmp_path / "thesis" / "draft.txt"):
        here(*fit, out, x, y).refused(2)
    for out in (x, y):
        here("transform", tmp_path / "model", x, "--overwrite", "--out", out).refused(2)
    assert contents(tmp_path) == before

    inside = shutil.copytree(x, tmp_path / "model" / "kept.zarr")
    here(*fit, tmp_path / "model", inside, y).ok()
    assert contents(inside) == contents(x)


def test_clean_up_spares_what_else_is_in_the_work_folder(tmp_path):
    work = tmp_path / "m.work"
    (work / "ncca-work-mine").mkdir(parents=True)
    (work / "ncca-work-mine" / "workspace.json").write_text("{}")
    views = write_pair(work)
    before = contents(work)
    here("fit", *views, "--method", "cca", "--components", 2, "--out", tmp_path / "m").ok()
    assert contents(work) == before


def test_only_dead_jobs_lose_their_workspaces(tmp_path):
    with ExitStack() as died:
        claim(f"{tmp_path}/ncca-work-dead", died)
        claim(f"{tmp_path}/ncca-work-resumable", died, resumable=True)
    with open_workspace(tmp_path, "key") as first, open_workspace(tmp_path, "key") as second:
        running = sorted(Path(url).name for url, _ in (first, second))
        assert names(tmp_path) == sorted([*running, "ncca-work-resumable"])
        remove_abandoned(str(tmp_path))
        assert names(tmp_path) == running


def test_a_temporary_workspace_is_private():
    with open_workspace(None, None) as (url, _):
        assert stat.S_IMODE(os.stat(url).st_mode) == 0o700


def test_a_failed_swap_puts_the_old_output_back(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "old").touch()
    rename = os.rename
    monkeypatch.setattr(
        os, "rename", lambda a, b: rename(f"{a}-gone" if a.endswith("/new") else a, b)
    )
    with pytest.raises(StorageError), publishing(f"{tmp_path}/out", True, lambda url: True):
        pass
    assert contents(tmp_path).keys() == {"out", "out/old"}


def test_a_folder_that_appears_during_the_work_is_not_replaced(tmp_path):
    with pytest.raises(OutputExistsError), publishing(f"{tmp_path}/out", True, lambda url: False):
        (tmp_path / "out" / "theirs").mkdir(parents=True)
    assert contents(tmp_path).keys() == {"out", "out/theirs"}
