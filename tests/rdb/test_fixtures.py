"""Files written by real servers."""

import csv
import json

import pytest

from replnode import rdb
from replnode.store.digest import digest
from tests.rdb.samples import contents, load, python_only, save
from tests.support import rdb_fixtures


def test_every_file_gives_its_digest():
    folder = rdb_fixtures()
    rows = list(csv.DictReader((folder / "expected.tsv").read_text().splitlines(), delimiter="\t"))
    assert {row["file"] for row in rows} == {path.name for path in folder.glob("*.rdb")}
    for row in rows:
        data = (folder / row["file"]).read_bytes()
        keyspace = load(data, drop_expired=True)
        if row["digest"] != "-":
            assert (keyspace.key_count(), digest(keyspace)) == (int(row["keys"]), row["digest"]), (
                row
            )
        with python_only():
            assert contents(load(data, 7, drop_expired=True)) == contents(keyspace), row
        again = save(keyspace, version=rdb.choose_version(keyspace, None))
        assert contents(load(again)) == contents(keyspace), row


@pytest.mark.parametrize(
    "name", ["hash_with_hfe", "hash_as_listpack_with_hfe", "valkey_hash2_with_hfe"]
)
def test_field_deadlines(name):
    (expected,) = json.loads((rdb_fixtures() / f"{name}.json").read_text())
    db = load((rdb_fixtures() / f"{name}.rdb").read_bytes()).databases[0]
    key = expected["key"].encode()
    assert db.peek(key) == {f.encode(): value.encode() for f, value in expected["hash"].items()}
    assert db.peek(key).deadlines == {f.encode(): at for f, at in expected["expire"].items() if at}
    assert list(db.expiring_hashes) == [key]


def test_a_function_library():
    libraries = load((rdb_fixtures() / "function.rdb").read_bytes()).libraries
    assert list(libraries) == [b"mylib"]
    assert b"'myfunc'" in libraries[b"mylib"]
