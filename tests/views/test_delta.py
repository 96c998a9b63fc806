"""Delta Lake tables. Logs with features that the library does not write follow the protocol."""

import json

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ncca_scale.errors import InputError
from ncca_scale.views import is_dataset, open_view, read_labels

DATA = np.random.default_rng(0).normal(size=(36, 3))
IDS = [f"s{row}" for row in range(36)]
FRAME = pd.DataFrame(DATA, IDS, list("abc")).rename_axis("id")
Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def test_a_delta_table_is_its_current_snapshot(tmp_path, read, job):
    path, table = tmp_path / "my table", FRAME.reset_index()
    deltalake.write_deltalake(path, table.assign(a=0.0))
    deltalake.write_deltalake(path, table[:20], mode="overwrite")
    deltalake.write_deltalake(path, table[20:].reset_index(drop=True), mode="append")
    read(path).check(DATA, "abc", IDS)
    assert is_dataset([str(file.relative_to(path)) for file in path.rglob("*.*")])
    for around in (path / "*.parquet", tmp_path):
        with pytest.raises(InputError, match="files of the Delta Lake table"):
            read(around)
    deltalake.DeltaTable(path).delete("id = 's3'")
    found = read(path)
    np.testing.assert_array_equal(found.rows, FRAME.loc[found.ids])
    assert sorted(found.ids) == sorted({*IDS} - {"s3"})


def test_a_delta_table_with_partitions_and_a_new_column(tmp_path, job):
    path, table = tmp_path / "table", FRAME.reset_index().assign(site=["a b", "c/d"] * 18)
    deltalake.write_deltalake(path, table[:10].drop(columns="c"), partition_by="site")
    later = table[10:].reset_index(drop=True)
    deltalake.write_deltalake(path, later, mode="append", schema_mode="merge")
    view = open_view(path, "view x", job)
    assert view.levels[view.columns.index("site")].names == {"a b", "c/d"}
    found = pd.DataFrame(view.raw(0, 36), view.ids.read(0, 36), view.columns).loc[IDS]
    np.testing.assert_array_equal(found.c, np.where(np.arange(36) < 10, np.nan, DATA[:, 2]))


def test_rows_without_ids_come_in_the_order_of_writing(tmp_path, read, job):
    for part in np.split(DATA, [5, 20]):
        table = pa.table({"vector": list(part), "label": [str(len(part))] * len(part)})
        deltalake.write_deltalake(tmp_path / "table", table, mode="append")
    read(tmp_path / "table").check(DATA)
    assert "has no ids" in job.warnings[0]
    labels = read_labels(f"{tmp_path}/table::label").tolist()
    assert labels == ["5"] * 5 + ["15"] * 15 + ["16"] * 16


def deleted(rows):
    """Return an inline deletion vector: a roaring bitmap of one container."""
    bitmap = np.uint32([1681511377, 1, 0, 0, 12346, 1]).tobytes()
    bitmap += np.uint16([0, len(rows) - 1, 16, 0, *rows]).tobytes()
    words = np.frombuffer(bitmap, ">u4").tolist()
    text = "".join(Z85[word // 85**place % 85] for word in words for place in range(4, -1, -1))
    sizes = {"sizeInBytes": len(bitmap), "cardinality": len(rows)}
    return {"storageType": "i", "pathOrInlineDv": text, **sizes}


def commit(path, mode, features, additions):
    def field(number, name):
        mapping = {
            "delta.columnMapping.id": number,
            "delta.columnMapping.physicalName": f"c{number}",
        }
        return {"name": name, "type": "double", "nullable": True, "metadata": mapping}

    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    metadata = {
        "id": "0b5b2f1e-0000-4000-8000-000000000000",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": [field(1, "a"), field(2, "b")]}),
        "partitionColumns": [],
        "configuration": {"delta.columnMapping.mode": mode},
    }
    actions = [
        {"protocol": {**versions, "readerFeatures": features, "writerFeatures": features}},
        {"metaData": metadata},
        *({"add": {"partitionValues": {}, "dataChange": True, **add}} for add in additions),
    ]
    (path / "_delta_log").mkdir(parents=True)
    (path / "_delta_log" / f"{0:020d}.json").write_text("\n".join(map(json.dumps, actions)))


@pytest.mark.parametrize(("mode", "stored"), [("name", ["c1", "c2"]), ("id", ["c2", "c1"])])
def test_deleted_rows_and_mapped_columns(mode, stored, tmp_path, read):
    numbered = enumerate(stored, 1)
    schema = pa.schema(
        pa.field(n, "f8", metadata={"PARQUET:field_id": str(i)}) for i, n in numbered
    )
    path, additions = tmp_path / "table", []
    for at, rows in enumerate(([3, 4], [0, 7, 11, 17])):
        (file := path / f"{at}/part.parquet").parent.mkdir(parents=True)
        pq.write_table(pa.table([*DATA[18 * at : 18 * at + 18, :2].T], schema=schema), file)
        where = {"path": f"{at}/part.parquet", "size": file.stat().st_size, "modificationTime": at}
        additions.insert(
            0, {**where, "stats": '{"numRecords": 18}', "deletionVector": deleted(rows)}
        )
    commit(path, mode, ["deletionVectors", "columnMapping"], additions)
    read(path).check(np.delete(DATA[:, :2], [3, 4, 18, 25, 29, 35], axis=0), "ab")


def test_a_feature_that_the_library_lacks_is_not_called_corruption(tmp_path, read):
    commit(tmp_path / "table", "name", ["columnMapping", "timeTravelToTheFuture"], [])
    with pytest.raises(InputError, match="timeTravelToTheFuture") as caught:
        read(tmp_path / "table")
    assert "corrupt" not in str(caught.value).replace(tmp_path.name, "")
