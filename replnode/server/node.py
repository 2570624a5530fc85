"""Builds a node's parts, connects them, and runs them. It has no logic of its own."""

import gc
import os
import time

import trio

from replnode import __version__, log
from replnode.commands.acl.service import AccessControl
from replnode.commands.acl.users import Users
from replnode.commands.admin import unsupported
from replnode.commands.admin.clients import ClientCommands
from replnode.commands.admin.command import CommandCommands
from replnode.commands.admin.config import ConfigCommands
from replnode.commands.admin.connection import ConnectionCommands
from replnode.commands.admin.debug import DebugCommands
from replnode.commands.admin.latency import LatencyCommands
from replnode.commands.admin.memory import KeyUsageCommands, MemoryFault
from replnode.commands.families import data_families
from replnode.commands.scripting import Scripting
from replnode.commands.syntax.restricting import restrict
from replnode.commands.transactions import TransactionCommands
from replnode.config import Config
from replnode.engine.core import Engine
from replnode.persistence.service import Persistence
from replnode.replication.history.history import History
from replnode.replication.service import Replication
from replnode.server.client_loop import ClientLoop
from replnode.server.faults.clients import ClientFaultCommands
from replnode.server.faults.commands import FaultCommands
from replnode.server.housekeeping import Housekeeping
from replnode.server.info import Fields, Info
from replnode.server.info_sections import Sections
from replnode.server.listeners import Listeners
from replnode.server.memory_report import MemoryReport
from replnode.server.migrate import Migrate
from replnode.server.process import Process
from replnode.server.shutdown import Shutdown
from replnode.store.expiry import ActiveExpiry


def serve(config: Config) -> None:
    """Run a node until it ends the process. Raises ConfigError or StartupError if it cannot."""
    gc.disable()  # Housekeeping collects, in bounded steps
    process = Process(config)
    family = "Valkey" if config.imitated.family == "valkey" else "Redis"
    role = f"{family} {config.imitated.version}"
    log.notice(f"replnode {__version__} is starting, as {role}, PID: {os.getpid()}")
    if config.ignored:
        log.warning(f"These directives have no effect in replnode: {', '.join(config.ignored)}")
    try:
        trio.run(_run, config, process)
    finally:
        process.remove_pid_file()


async def _run(config: Config, process: Process) -> None:
    engine = Engine(config, data_families(), Users)
    assert isinstance(engine.accounts, Users)
    access = AccessControl(config, engine.table, engine.accounts)
    history = History(engine)
    persistence = Persistence(engine, history)
    loop = ClientLoop(engine, persistence)
    client_faults = ClientFaultCommands(engine, loop)
    listeners = Listeners(engine, loop)
    replication = Replication(engine, persistence, listeners, history)
    expiry = ActiveExpiry(engine.keyspace)
    housekeeping = Housekeeping(engine, expiry)
    clients = ClientCommands(engine)
    scripting = Scripting(engine)
    migrate = Migrate(engine)
    sections = Sections(engine, loop)

    def clean_up() -> None:
        listeners.close()
        process.remove_pid_file()

    def pack_idle_values() -> None:
        # Beside a forked child, it would make the kernel copy the pages that they share.
        if not engine.gate.loading and persistence.child.job is None:
            engine.keyspace.pack_idle()

    def shutdown_countdown() -> Fields:
        if shutdown.deadline_s is None:
            return {}
        return {"shutdown_in_milliseconds": int((shutdown.deadline_s - time.monotonic()) * 1000)}

    memory, memory_fault = (
        MemoryReport(engine, [replication.memory, scripting.memory]),
        MemoryFault(engine),
    )
    latency = LatencyCommands(engine)
    shutdown = Shutdown(engine, persistence, replication, housekeeping, clean_up)
    info = Info(
        {
            "Server": [sections.server, shutdown_countdown, listeners.info],
            "Clients": [sections.clients],
            "Memory": [memory.info],
            "Persistence": [persistence.info],
            "Stats": [
                sections.stats,
                engine.memory.stats,
                persistence.stats,
                replication.stats,
                migrate.stats,
            ],
            "Replication": [replication.info],
            "CPU": [sections.cpu],
            "Modules": [],
            "Commandstats": [sections.commands],
            "Errorstats": [sections.errors],
            "Latencystats": [latency.percentiles],
            "Cluster": [lambda: {"cluster_enabled": 0}],
            "Keyspace": [sections.keyspace],
        }
    )
    faults = FaultCommands(memory_fault, persistence, replication, client_faults)
    for owners in (
        (TransactionCommands(engine.executor), ConnectionCommands(engine), clients, migrate),
        (ConfigCommands(engine, access.files), CommandCommands(engine), access.commands),
        (info, memory, latency, KeyUsageCommands(engine), shutdown, unsupported),
        (DebugCommands(engine, expiry), housekeeping, faults, memory_fault, client_faults),
    ):
        for owner in owners:
            engine.table.register(owner)
    restrict(engine.table, config.imitated)
    access.load_users()

    loop.before_replies.subscribe(replication.before_replies, shutdown.proceed)
    housekeeping.ticked.subscribe(
        persistence.tick, replication.tick, migrate.tick, engine.blocking.tick
    )
    housekeeping.ticked.subscribe(
        engine.memory.tick, engine.keyspace.scans.drop_idle, pack_idle_values
    )
    housekeeping.ticked.subscribe(clients.end_pause_when_due, sections.sample)
    engine.events.stats_reset.subscribe(
        sections.reset, persistence.reset_stats, replication.reset_stats
    )

    shutdown.catch_signals()
    listeners.open()
    process.write_pid_file()
    log.notice(f"Running mode=standalone, port={config.port or config.tls_port}.")
    log.notice("Server initialized")
    persistence.load()
    replication.start()
    for kind in listeners.kinds():
        log.notice(f"Ready to accept connections {kind}")
    gc.freeze()
    async with trio.open_nursery() as nursery:
        for task in (loop.run, persistence.run, replication.run):
            nursery.start_soon(task)
        nursery.start_soon(housekeeping.run)
        nursery.start_soon(housekeeping.work_in_slices)
