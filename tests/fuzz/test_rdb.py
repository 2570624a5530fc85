"""Damaged snapshots and payloads. FUZZ_SCALE multiplies the rounds; FUZZ_SEED picks others.

Any input either loads or raises RdbError, the compiled and the Python loops agree on which, and
whatever loads can be saved again.
"""

import os
import random
import subprocess
import sys

import pytest

from replnode import rdb
from replnode.rdb.checksum import crc64
from replnode.store.digest import digest
from replnode.store.values import List
from tests.rdb.samples import (
    any_value,
    contents,
    dataset,
    holding,
    load,
    plain,
    python_only,
    redis_8_fixtures,
    save,
)
from tests.support import ROOT, rdb_fixtures

SCALE = float(os.environ.get("FUZZ_SCALE", "1"))
SEED = os.environ.get("FUZZ_SEED", "0")
VERSIONS = [9, 10, 11, 12, 13, 14, rdb.VALKEY_VERSION]
TELLING_BYTES = bytes.fromhex(
    "00 01 02 3f 40 7f 80 81 bf c0 c1 c2 c3 df e0 ef f0 f1 f4 f8 fc fe ff"
)


def rounds(count):
    for number in range(max(1, int(count * SCALE))):
        yield random.Random(f"{SEED} {number}")


def damage(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        at = rng.randrange(len(data) + 1)
        end = at + rng.randint(1, 12)
        match rng.randrange(8):
            case 0:
                del data[at:end]
            case 1:
                data[at:at] = data[at:end]
            case 2:
                data[at:end] = rng.choice([b"\x80", b"\x81", b""]) + b"\xff" * (end - at)
            case 3 | 4:
                data[at : at + 1] = [rng.choice(TELLING_BYTES)]
            case 5:
                data[at : at + 1] = [(byte + rng.choice([1, -1])) % 256 for byte in data[at:][:1]]
            case _:
                data[at : at + 1] = rng.randbytes(1)
    return bytes(data)


def outcome(function, *args, **options):
    try:
        return function(*args, **options)
    except rdb.RdbError as error:
        return str(error)


def check_snapshot(rng, data):
    data = data[: rdb.HEADER_BYTES] + damage(rng, data[rdb.HEADER_BYTES :])
    loaded = outcome(load, data, rng.choice([13, 200, 1 << 20]), verify_checksum=False)
    with python_only():
        reference = outcome(load, data, verify_checksum=False)
    if isinstance(reference, str) or isinstance(loaded, str):
        assert loaded == reference, data
        return "refused"
    assert contents(loaded) == contents(reference), data
    again = load(save(loaded, version=14))
    assert (contents(again), digest(again)) == (contents(loaded), digest(loaded)), data
    return "loaded"


def test_damaged_snapshots():
    seen = set()
    for rng in rounds(1500):
        version = rng.choice(VERSIONS)
        keyspace = dataset(rng, version, keys=3, large=False)
        keyspace.libraries = keyspace.libraries if rng.random() < 0.1 else {}
        data = save(keyspace, version=version, compression=rng.random() < 0.3)
        seen.add(check_snapshot(rng, data))
    assert seen == {"loaded", "refused"}


def test_damaged_files_of_real_servers():
    paths = sorted([*rdb_fixtures().glob("*.rdb"), *redis_8_fixtures().glob("*.rdb")])
    files = [path.read_bytes() for path in paths if path.stat().st_size < 3000]
    seen = {check_snapshot(rng, rng.choice(files)) for rng in rounds(1500)}
    assert seen == {"loaded", "refused"}


def test_damaged_payloads():
    for rng in rounds(1500):
        version = rng.choice(VERSIONS)
        payload = rdb.dump_value(any_value(rng, version, large=False), version, rng.random() < 0.3)
        payload = damage(rng, payload[:-10]) + payload[-10:-8]
        payload += crc64(payload, 0).to_bytes(8, "little")
        with python_only():
            reference = outcome(rdb.restore_value, payload)
        assert plain(outcome(rdb.restore_value, payload)) == plain(reference), payload


def test_damaged_compression():
    """The compiled LZF and the library's read each other's output, and refuse the same damage."""
    for rng in rounds(300):
        words = [rng.randbytes(rng.choice([1, 3, 9, 40, 300])) for _ in range(rng.randint(1, 30))]
        text = b"".join(rng.choices(words, k=rng.choice([3, 30, 300])))
        keyspace = holding(text=text, items=List([text, b"1"]))
        with python_only():
            theirs = save(keyspace)
        ours = save(keyspace)
        with python_only():
            assert contents(load(ours)) == contents(keyspace)
        assert contents(load(theirs)) == contents(keyspace)
        check_snapshot(rng, rng.choice([ours, theirs]))


CLAIMS_UNDER_A_CAP = r"""
import resource
from replnode import rdb
from replnode.store.keyspace import Keyspace

with open("/proc/self/statm") as file:
    cap = int(file.read().split()[0]) * resource.getpagesize() + (32 << 20)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for claim in (b"\x80\x10\0\0\0", b"\x80\x7f\xff\xff\xf0", b"\x81\x7f" + b"\xff" * 7):
    bodies = [bytes([kind]) + b"\x01k" + claim for kind in range(29)]
    bodies += [b"\xfb" + claim * 2, b"\xfa" + claim, b"\xf5" + claim, b"\0" + claim]
    bodies += [b"\0\x01k\xc3\x02" + claim + b"\0a", b"\0\x01k\xc3" + claim * 2]
    for body in bodies:
        loader = rdb.Loader(Keyspace())
        try:
            loader.feed(b"REDIS0014" + body + b"\x01a")
            loader.finish()
        except rdb.RdbError as error:
            print(error.cause)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
@pytest.mark.skipif("ASAN_OPTIONS" in os.environ, reason="the sanitizer needs address space")
def test_claimed_lengths_allocate_nothing():
    command = [sys.executable, "-c", CLAIMS_UNDER_A_CAP]
    causes = subprocess.check_output(command, cwd=ROOT, text=True, timeout=60).splitlines()
    assert len(causes) == 3 * 35
    assert "Out of memory" not in causes
