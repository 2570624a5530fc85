import subprocess
import sys
from pathlib import Path

import pytest

from tests.rdb.samples import needs_native
from tests.support import ROOT

SAVE_IN_A_CHILD = """
import gc, os, re
from replnode import rdb
from replnode.store.keyspace import Keyspace
from replnode.store.values import List, Hash, Set, SortedSet
from replnode.store.packed import packed

def expiring(items):
    fields = Hash(zip(items, items))
    fields.deadlines = {bytes(bytearray(item)): 2**42 + len(item) for item in items}
    return fields

def private_kb():
    with open("/proc/self/smaps_rollup") as file:
        return int(re.search(r"Private_Dirty: +(\\d+)", file.read())[1])

gc.disable()
keyspace = Keyspace()
db = keyspace.databases[0]
makers = [
    b"".join,
    List,
    lambda items: Set(dict.fromkeys(items)),
    lambda items: Hash(zip(items, items)),
    lambda items: SortedSet({item: float(len(item)) for item in items}),
    expiring,
    lambda items: packed(expiring(items)),
]
for number in range(50_000):
    db.values[b"key:%d" % number] = makers[number % 7]([b"%30d" % item for item in range(10)])
    db.deadlines[b"key:%d" % number] = 2**42 + number
parent_kb = private_kb()
if not os.fork():
    rdb.write_snapshot(keyspace, len, version=12)
    print(private_kb() / parent_kb, flush=True)
    os._exit(0)
os.wait()
"""


@needs_native
@pytest.mark.skipif(not Path("/proc/self/smaps_rollup").exists(), reason="needs Linux")
def test_a_forked_child_copies_almost_nothing():
    share = subprocess.check_output([sys.executable, "-c", SAVE_IN_A_CHILD], cwd=ROOT)
    assert float(share) < 0.05
