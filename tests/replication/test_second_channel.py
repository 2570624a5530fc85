"""Full syncs on two connections, in Redis 8's dialect and in Valkey's."""

import contextlib
import os
import re

import pytest
import trustme

from tests.access.test_transport import connect as connect_securely
from tests.access.test_transport import identity
from tests.replication.peers import QUIET, Wire, Writer, converge, link_fault, syncs, wait_for
from tests.support import wait_until

ON = {"rdb": {"repl_rdb_channel": True}, "dual": {"dual_channel_replication_enabled": True}}
REAL = {"rdb": "redis-8.8", "dual": "valkey-9"}
SMALL_LIMIT = {"client_output_buffer_limit": "replica 1mb 0 0", "repl_backlog_size": "16kb"}
each_channel = pytest.mark.parametrize("channel", ON)


def each_pair(quick, without=""):
    """Both dialects with their real server in each role. Only the `quick` ids run by default."""
    pairs = {
        f"{channel}-{upper}-to-{lower}": (channel, upper, lower)
        for channel, real in REAL.items()
        for upper, lower in [("replnode", "replnode"), (real, "replnode"), ("replnode", real)]
        if without not in (upper, lower)
    }
    params = [
        pytest.param(*pair, id=name, marks=[] if re.search(quick, name) else pytest.mark.soak)
        for name, pair in pairs.items()
    ]
    return pytest.mark.parametrize(("channel", "upper", "lower"), params)


def stop_at(node, phase):
    node.execute("DEBUG", "FAULT", "SYNC", "STOP", phase)


def buffered(replica):
    info = replica.info("replication")
    return info.get("replica_full_sync_buffer_size") or info.get("replicas_repl_buffer_size") or 0


def is_up(replica):
    return replica.info("replication")["master_link_status"] == "up"


def write_into_buffer(master, replica, size):
    """Each piece waits for the one before, so no limit trips however busy the machine is."""
    before, piece = buffered(replica), 200_000
    for count in range(size // piece):
        master.execute("SET", f"big:{count % 3}", os.urandom(piece))
        wanted = before + count * piece
        wait_until(lambda: buffered(replica) >= wanted or is_up(replica))  # noqa: B023


def counts(channel, full=1):
    """Valkey counts the main connection's second PSYNC as a partial resync."""
    return full, full * (channel == "dual")


def links(master):
    lines = master.execute("CLIENT", "LIST", "TYPE", "replica").splitlines()
    return [line.split()[0].removeprefix(b"id=") for line in lines]


@each_pair(quick="redis|valkey")
def test_writes_past_the_limit_do_not_end_the_sync(start_node, channel, upper, lower):
    master = start_node(upper, requirepass="open sesame", **ON[channel], **SMALL_LIMIT)
    master.execute("DEBUG", "POPULATE", 20)
    master.execute("CONFIG", "SET", "rdb-key-save-delay", 100_000)
    replica = start_node(lower, replicaof=master.address, masterauth="open sesame", **ON[channel])
    state = "state=send_bulk_and_stream" if channel == "rdb" else "state=bg_transfer"
    wait_until(lambda: state.encode() in master.execute("INFO", "replication"))
    assert master.info()["connected_slaves"] == (1 if channel == "rdb" else 2)
    write_into_buffer(master, replica, 2_000_000)
    with Writer(lambda: master):
        wait_for(replica, master_link_status="up")
    converge(master, replica)
    assert syncs(master) == counts(channel)
    master.execute("SET", "k", 1)
    assert master.execute("WAIT", 1, 30_000) == 1
    wait_until(lambda: len(links(master)) == 1)


def test_on_one_connection_the_sync_starts_over_and_the_log_names_the_cure(start_node):
    master = start_node(**SMALL_LIMIT)
    stop_at(master, "forked")
    start_node(replicaof=master.address, **ON["rdb"], **ON["dual"])
    master.faults.wait_sync_stopped()
    master.execute("SET", "big", os.urandom(2_000_000))
    master.wait_for_log("output buffer limits.*set repl-rdb-channel yes at both ends")
    wait_for(master, sync_full=2)


@each_channel
def test_a_slow_load_spills_to_a_file_with_no_name(start_node, channel):
    master = start_node(**ON[channel], **SMALL_LIMIT)
    replica = start_node(replica_full_sync_buffer_limit="300kb", **ON[channel])
    stop_at(replica, "loading")
    replica.execute("REPLICAOF", *master.address)
    replica.faults.wait_sync_stopped()
    write_into_buffer(master, replica, 4_000_000)
    assert replica.info()["mem_replica_full_sync_buffer"] <= 300 * 1024
    with Writer(lambda: master) as writer:
        replica.faults.release_sync()
        wait_for(replica, master_link_status="up", replica_full_sync_buffer_size=0)
        writer.wait_progress()
    converge(master, replica)
    assert syncs(master) == counts(channel)
    assert replica.info()["replica_full_sync_buffer_peak"] > 3_000_000
    assert [path.name for path in replica.dir.iterdir()] == ["dump.rdb"]


@pytest.mark.parametrize("why", ["keeps-no-files", "disk-full"])
def test_with_no_disk_the_buffer_stops_at_its_limit(start_node, why):
    master = start_node(**ON["rdb"])
    replica = start_node(
        replica_full_sync_buffer_limit="300kb", repl_diskless_load="swapdb", **ON["rdb"]
    )
    if why == "disk-full":
        replica.execute("CONFIG", "SET", "save", "3600 1")
        replica.faults.fail_disk()
    stop_at(replica, "loading")
    replica.execute("REPLICAOF", *master.address)
    replica.faults.wait_sync_stopped()
    master.execute("SET", "big", os.urandom(3_000_000))
    replica.wait_for_log("Replication buffer limit has been reached")
    assert buffered(replica) <= 300 * 1024 + (why == "disk-full") * 2**20  # one read was in hand
    replica.faults.heal()
    converge(master, replica)
    assert syncs(master) == (1, 0)
    assert not list(replica.dir.iterdir())


@each_channel
@pytest.mark.parametrize("victim", ["main", "second"])
def test_either_connection_may_die_in_any_phase(start_node, channel, victim):
    master, replica = start_node(**ON[channel]), start_node(**ON[channel])
    master.execute("DEBUG", "POPULATE", 2000)
    for phase in ("window", "forked", "transfer", "load", "loading"):
        holder = replica if phase.startswith("load") else master
        stop_at(holder, phase)
        replica.execute("REPLICAOF", *master.address)
        holder.faults.wait_sync_stopped()
        master.execute("INCR", "during")
        # The main connection is the older. Valkey's is an ordinary client until it is paired.
        lines = master.execute("CLIENT", "LIST").splitlines()
        ids = [line.split()[0][3:] for line in lines if b"sync " in line or b"flags=S" in line]
        for client_id in ids[:1] if victim == "main" else ids[1:]:
            master.execute("CLIENT", "KILL", "ID", client_id)
        master.execute("INCR", "during")
        holder.faults.release_sync()
        converge(master, replica)
        wait_until(lambda: len(links(master)) == 1)
        replica.execute("REPLICAOF", "NO", "ONE")
        wait_for(master, connected_slaves=0)


@each_channel
@pytest.mark.parametrize("end", ["master", pytest.param("replica", marks=pytest.mark.soak)])
def test_link_faults_act_on_both_connections(start_node, channel, end):
    master, replica = start_node(**ON[channel]), start_node(**ON[channel])
    master.execute("DEBUG", "POPULATE", 200)
    holder, target = (master, replica) if end == "master" else (replica, "MASTER")
    faults = "FRAGMENT 50", "DELAY 5", "CUT-AFTER 20", "CUT-AFTER 1000", "HOLD", "BLACKHOLE"
    for fault in faults:
        link_fault(holder, target, *fault.split())
        replica.execute("REPLICAOF", *master.address)
        with Writer(lambda: master):
            if fault in ("HOLD", "BLACKHOLE"):
                assert replica.info()["master_link_status"] == "down"
                link_fault(holder, target, "HEAL")
            wait_for(replica, master_link_status="up")
        link_fault(holder, target, "HEAL")
        converge(master, replica)
        replica.execute("REPLICAOF", "NO", "ONE")


def test_old_and_new_replicas_share_one_fork(start_node):
    window = {"repl_diskless_sync_delay": 1000, "repl_diskless_sync_max_replicas": 4}
    master = start_node(**ON["rdb"], **ON["dual"], **window)
    kinds = ("redis-7.2", {}), ("redis-8.8", {}), ("valkey-9", ON["dual"]), ("replnode", ON["rdb"])
    with Writer(lambda: master):
        replicas = [start_node(server, replicaof=master.address, **on) for server, on in kinds]
        for replica in replicas:
            wait_for(replica, master_link_status="up")
    converge(master, *replicas)
    assert (master.info()["total_forks"], syncs(master)) == (1, (4, 1))


@each_pair(quick="replnode-to-replnode")
def test_a_chain_keeps_the_selected_database(master, attach, channel, upper, lower):
    middle = attach(master, upper, **ON[channel])
    master.execute("SELECT", 5)
    master.execute("SET", "before", 1)
    converge(master, middle)
    bottom = attach(middle, lower, **ON[channel])
    master.execute("SET", "after", 1)
    converge(master, middle, bottom)
    assert syncs(middle) == counts(channel)


# The Valkey that comes with the dev dependencies is built without TLS.
@each_pair(quick="rdb-replnode-to-replnode", without="valkey-9")
def test_over_tls(start_node, free_port, tmp_path, channel, upper, lower):
    settings, port = identity(tmp_path, trustme.CA(), "node") | ON[channel], free_port()
    master = start_node(upper, tls_port=port, **settings)
    master.execute("DEBUG", "POPULATE", 2000)
    settings |= {"tls_replication": True, "repl_diskless_load": "swapdb"}
    with Writer(lambda: master):
        replica = start_node(lower, replicaof=(master.host, port), **settings)
        wait_for(replica, master_link_status="up")
    converge(master, replica)
    assert syncs(master) == counts(channel)


@each_channel
def test_the_guard_judges_a_snapshot_on_the_second_channel(start_node, channel):
    master = start_node(**ON[channel])
    master.execute(
        *["ACL", "SETUSER", "copier", "on", ">pw", "+psync", "+sync", "+replconf", "+ping"]
    )
    login = {"masteruser": "copier", "masterauth": "pw"}
    replica = start_node(replica_refuse_empty_master=True, **login, **ON[channel])
    replica.execute("SET", "precious", 1)
    replica.execute("REPLICAOF", *master.address)
    wait_for(replica, empty_master_guard="refusing")
    assert syncs(master)[0] and replica.execute("KEYS", "*") == [b"precious"]


def test_a_connection_whose_partner_never_comes_is_given_up(start_node, connect):
    master = start_node(repl_timeout=1, **ON["rdb"], **QUIET)
    main = connect(master, "capa eof", "capa rdb-channel-repl")
    assert main.ask("PSYNC", "?", "-1").startswith(b"+RDBCHANNELSYNC ")
    second = connect(master, "capa eof", "rdb-channel 1")
    assert second.ask("SYNC").startswith(b"$ENDOFF:0 ")
    assert master.info()["replicas_waiting_psync"] == 1
    wait_for(master, replicas_waiting_psync=0, connected_slaves=0)


@pytest.mark.parametrize(
    ("server", "option"), [("redis-8.8", "main-ch-client-id"), ("valkey-9", "set-rdb-client-id")]
)
def test_an_unknown_partner_gets_the_real_error(start_node, master, connect, server, option):
    replies = [connect(n).ask("REPLCONF", option, 999) for n in (master, start_node(server))]
    assert replies[0] == replies[1]


def test_a_snapshot_is_plain_only_for_those_who_ask(master, connect):
    value = b"compressible " * 100
    master.execute("SET", "k", value)

    def snapshot(*options):
        wire = connect(master, "capa eof", *options)
        wire.ask("PSYNC", "?", "-1")
        rdb = wire.payload()
        return value in rdb, rdb.endswith(bytes(8))

    assert snapshot("rdb-no-compress 1") == (True, False)
    assert snapshot("rdb-no-checksum 1") == (False, True)
    assert snapshot("capa skip-rdb-checksum") == (False, False)


def test_over_tls_the_checksum_can_be_skipped(start_node, free_port, tmp_path):
    files, port = identity(tmp_path, trustme.CA(), "node"), free_port()
    start_node(tls_port=port, **files)
    with contextlib.closing(Wire(connect_securely(port, files, files))) as wire:
        wire.ask("REPLCONF", "capa", "eof", "capa", "skip-rdb-checksum")
        wire.ask("PSYNC", "?", "-1")
        assert wire.payload().endswith(b"\xff" + bytes(8))


@pytest.mark.parametrize("mode", ["disabled", "swapdb"])
def test_a_replica_that_parses_from_the_socket_asks_for_no_compression(master, attach, mode):
    master.execute("SET", "k", b"v" * 100_000)
    converge(master, attach(master, repl_diskless_load=mode, **ON["rdb"]))
    assert (master.info()["total_net_repl_output_bytes"] > 100_000) == (mode == "swapdb")


@pytest.mark.parametrize("upper", ["replnode", "redis-8.8"])
def test_both_connections_may_open_with_the_greeting(start_node, attach, upper):
    master = start_node(upper, **ON["rdb"])
    master.execute("SET", "k", 1)
    converge(master, attach(master, replica_greeting=True, **ON["rdb"]))
    assert syncs(master) == (1, 0)
