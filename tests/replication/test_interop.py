"""replnode with itself, Redis and Valkey, on either end."""

import subprocess

import pytest
import trustme

from tests.replication.peers import QUIET, Writer, converge, offset, syncs, wait_for
from tests.support import REAL_SERVERS, SERVERS, ReplyError, require_tool, wait_until

PAIRS = [(m, r) for m in SERVERS for r in SERVERS if "replnode" in (m, r)]
pairs = pytest.mark.parametrize(("upper", "lower"), PAIRS)


@pairs
@pytest.mark.parametrize("diskless", [True, False], ids=["diskless", "disk"])
def test_full_sync_under_writes_then_a_cut_link_resumes(start_node, upper, lower, diskless):
    master = start_node(upper, repl_diskless_sync=diskless, rdb_key_save_delay=100, **QUIET)
    master.execute("DEBUG", "POPULATE", 1000)
    with Writer(lambda: master) as writer:
        replica = start_node(lower, replicaof=master.address)
        wait_for(replica, master_link_status="up")
        writer.wait_progress()
    converge(master, replica)
    assert offset(replica) == offset(master)

    with Writer(lambda: master) as writer:
        assert master.execute("CLIENT", "KILL", "TYPE", "replica") == 1
        writer.wait_progress()
    converge(master, replica)
    assert offset(replica) == offset(master)
    assert syncs(master) == (1, 1)


@pytest.mark.parametrize("upper", SERVERS)
@pytest.mark.parametrize("diskless", [True, False], ids=["diskless", "disk"])
def test_every_way_to_load(start_node, upper, diskless):
    master = start_node(upper, repl_diskless_sync=diskless)
    master.execute("DEBUG", "POPULATE", 3000, "key", 300)
    replica = start_node()
    for mode in ("disabled", "on-empty-db", "swapdb"):
        for stale_keys in (0, 5):
            replica.execute("REPLICAOF", "NO", "ONE")
            replica.execute("FLUSHALL")
            replica.execute("DEBUG", "POPULATE", stale_keys, "stale")
            replica.execute("CONFIG", "SET", "repl-diskless-load", mode)
            replica.execute("REPLICAOF", *master.address)
            converge(master, replica)
            by_file = mode == "disabled" or (mode == "on-empty-db" and stale_keys)
            assert [p.name for p in replica.dir.iterdir()] == (["dump.rdb"] if by_file else [])
            (replica.dir / "dump.rdb").unlink(missing_ok=True)


def test_a_diskless_master_that_has_no_psync_starts_its_stream(start_node):
    master = start_node("redis", rename_command=("PSYNC", ""), repl_diskless_sync=True)
    replica = start_node(replicaof=master.address)
    wait_for(replica, master_link_status="up")
    master.execute("SET", "k", "v")
    wait_until(lambda: replica.execute("GET", "k") == b"v")


def test_the_stream_is_redis_s_to_the_byte(start_node, connect):
    streams = []
    for server in ("replnode", "redis"):
        master = start_node(server, **QUIET)
        if server != "replnode":  # its first timer sends a PING, whatever the period
            wait_until(lambda: master.info()["instantaneous_ops_per_sec"])  # noqa: B023
        wire = connect(master)
        assert wire.ask("PSYNC", "?", "-1").endswith(b" 0")
        wire.payload()
        script = """SET a 1; GET a; DEL none; SELECT 3; RPUSH l x y; MULTI; INCR n; SELECT 12;
            INCR n; EXEC; MULTI; INCR n; EXEC; SET t v PXAT 99999999999999; PUBLISH c m;
            INCRBYFLOAT f 1.5; SELECT 0; SADD s x; SPOP s; WAIT 1 1; FLUSHALL"""
        for line in script.split(";"):
            master.execute(*line.split())
        streams.append(wire.read(offset(master)))
    assert streams[0] == streams[1]


@pytest.mark.parametrize("real", REAL_SERVERS)
@pytest.mark.parametrize("position", range(3))
def test_a_chain_carries_the_top_masters_bytes(start_node, attach, real, position):
    servers = ["replnode"] * 3
    servers[position] = real
    top = start_node(servers[0], **QUIET)
    middle = attach(top, servers[1])
    top.execute("SELECT", 5)
    top.execute("SET", "before", 1)
    converge(top, middle)
    bottom = attach(middle, servers[2])
    top.execute("SET", "after", 2)  # with no SELECT: the snapshot named the database
    converge(top, middle, bottom)
    assert offset(top) == offset(middle) == offset(bottom)


@pytest.mark.parametrize(
    ("options", "usual", "with_field_deadlines"),
    [
        ([], b"REDIS0010", b"REDIS0012"),
        (["version 8.0.1"], b"REDIS0011", b"REDIS0012"),
        (["version 9.1.0"], b"REDIS0011", b"VALKEY080"),
        (["version 9.0.0", "capa replnode"], b"REDIS0011", b"REDIS0012"),
    ],
)
def test_the_snapshots_form_suits_the_replica(
    master, connect, options, usual, with_field_deadlines
):
    def header():
        wire = connect(master, "capa eof", *options)
        wire.ask("PSYNC", "?", "-1")
        return wire.payload()[:9]

    master.execute("HSET", "h", "f", "v")
    assert header() == usual
    master.execute("HEXPIRE", "h", 1000, "FIELDS", 1, "f")
    assert header() == with_field_deadlines


def test_a_version_too_old_for_the_data_fails_the_sync(start_node, connect):
    master = start_node(rdb_version=10)
    master.execute("HSETEX", "h", "EX", 1000, "FIELDS", 1, "f", "v")
    assert connect(master).ask("PSYNC", "?", "-1").startswith(b"-ERR BGSAVE failed")
    master.wait_for_log("version 10 cannot hold the field deadlines")


@pytest.mark.parametrize(("upper", "lower"), [("valkey", "replnode"), ("replnode", "valkey")])
def test_field_deadlines_cross_to_and_from_valkey(start_node, attach, upper, lower):
    master = start_node(upper)
    master.execute("HSETEX", "h", "EX", 1000, "FIELDS", 1, "in-snapshot", "v")
    replica = attach(master, lower)
    master.execute("HSETEX", "h", "EX", 2000, "FIELDS", 1, "in-stream", "v")
    converge(master, replica)
    request = ("HPEXPIRETIME", "h", "FIELDS", 2, "in-snapshot", "in-stream")
    assert replica.execute(*request) == master.execute(*request)


@pairs
def test_a_user_with_only_the_replication_commands(start_node, upper, lower):
    master = start_node(upper, requirepass="top", user="copy on >pw +psync +replconf +ping")
    replica = start_node(lower, replicaof=master.address, masteruser="copy", masterauth="wrong")
    replica.wait_for_log("Unable to AUTH")
    replica.execute("CONFIG", "SET", "masterauth", "pw")
    master.execute("SET", "k", "v")
    converge(master, replica)
    assert "wrong" not in replica.log().replace("WRONGPASS", "")


@pytest.mark.parametrize(("upper", "lower"), [p for p in PAIRS if "valkey" not in p])
def test_replication_over_tls(start_node, free_port, tmp_path, upper, lower):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("node.test").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "n.pem"
    )
    files = {"tls_ca_cert_file": tmp_path / "ca.pem", "tls_cert_file": tmp_path / "n.pem"}
    files["tls_key_file"] = files["tls_cert_file"]
    ports = free_port(), free_port()
    master = start_node(upper, tls_port=ports[0], **files)
    master.execute("DEBUG", "POPULATE", 5000, "key", 1000)
    replica = start_node(
        lower, tls_port=ports[1], tls_replication=True, replicaof=(master.host, ports[0]), **files
    )
    converge(master, replica)
    master.execute("SET", "large", b"x" * 3_000_000)
    converge(master, replica)
    assert master.info("replication")["slave0"]["port"] == ports[1]


def test_redis_cli_takes_a_snapshot_that_redis_accepts(master, tmp_path):
    master.execute("DEBUG", "POPULATE", 1000)
    dump = tmp_path / "copy.rdb"
    cli = [require_tool("redis-cli"), "-p", str(master.port)]
    subprocess.run([*cli, "--rdb", dump], check=True, capture_output=True)
    check = subprocess.run([require_tool("redis-check-rdb"), dump], capture_output=True, text=True)
    assert check.returncode == 0 and "1000 keys read" in check.stdout
    wait_for(master, connected_slaves=0)


def test_redis_cli_follows_the_stream(master, tmp_path):
    output = tmp_path / "stream.txt"
    command = [require_tool("redis-cli"), "-p", str(master.port), "--replica"]
    with output.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as cli:
        try:
            wait_until(lambda: "Logging commands" in output.read_text())
            master.execute("SET", "k", "v" * 10_000)  # enough to leave its output buffer
            wait_until(lambda: '"SET","k","vvv' in output.read_text())
        finally:
            cli.kill()


@pytest.mark.parametrize(
    "request_",
    [
        "REPLCONF listening-port",
        "REPLCONF listening-port x",
        "REPLCONF colour blue",
        "REPLCONF rdb-only 2",
        "REPLCONF rdb-filter-only keys",
        "REPLICAOF localhost 70000",
        "WAIT x 0",
        "WAIT 0 -1",
        "FAILOVER",
        "FAILOVER ABORT",
        "FAILOVER TIMEOUT 0",
        "FAILOVER TO localhost",
        "FAILOVER FORCE FORCE",
        "PSYNC id 1 FAILOVER",
    ],
)
def test_refusals_are_redis_s(shared_node, request_):
    errors = []
    for server in ("replnode", "redis"):
        with pytest.raises(ReplyError) as caught:
            shared_node(server).execute(*request_.split())
        errors.append(str(caught.value))
    assert errors[0] == errors[1]


def test_info_and_role_have_redis_s_shape(start_node, attach):
    shapes = []
    for server in ("replnode", "redis"):
        master = start_node(server, min_replicas_to_write=1, **QUIET)
        replica = attach(master, server)
        wait_for(master, min_slaves_good_slaves=1)
        assert master.execute("ROLE") == [
            b"master",
            0,
            [[b"127.0.0.1", b"%d" % replica.port, b"0"]],
        ]
        assert replica.execute("ROLE") == [b"slave", b"127.0.0.1", master.port, b"connected", 0]
        upper = master.info("replication")
        shapes.append([list(upper), list(upper["slave0"]), list(replica.info("replication"))])
    for ours, theirs in zip(*shapes, strict=True):
        assert ours[: len(theirs)] == theirs
