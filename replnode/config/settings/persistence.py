"""The directives about snapshots and the append-only file."""

# ruff: noqa: RUF009 (the declaring functions return dataclass fields)

from dataclasses import dataclass

from replnode.config import compound, kinds
from replnode.config.directive import (
    FIXED,
    HIDDEN,
    MIB,
    Trait,
    choice,
    flag,
    integer,
    setting,
    size,
)


@dataclass(init=False, repr=False, eq=False)
class Snapshots:
    """Snapshots"""

    dir: str = setting(
        compound.Directory(),
        ".",
        "Working directory, which holds the data files.",
        traits=Trait.PROTECTED | Trait.NOT_WHILE_LOADING,
    )
    dbfilename: str = setting(
        compound.file_name("dbfilename"),
        "dump.rdb",
        "Name of the RDB file.",
        traits=Trait.PROTECTED,
    )
    save: list[tuple[int, int]] = setting(
        compound.SavePoints(),
        "3600 1 300 100 60 10000",
        'Save once both figures of a pair are reached; `""` for never.',
    )
    stop_writes_on_bgsave_error: bool = flag("yes", "Refuse writes while saves fail.")
    rdbcompression: bool = flag("yes", "Compress strings with LZF.")
    rdbchecksum: bool = flag("yes", "Write and verify the CRC64.", traits=FIXED)
    rdb_version: int | None = setting(
        kinds.OptionalInteger(9, 14),
        "",
        "RDB version to write. Unset, files are 11, and full syncs and DUMP are 10, unless the "
        "data needs a newer one.",
        traits=Trait.EXTENSION,
    )
    rdb_save_incremental_fsync: bool = flag("yes", "Fsync a snapshot in steps as it is written.")
    rdb_del_sync_files: bool = flag("no", "Delete the RDB of a full sync when persistence is off.")
    rdb_key_save_delay: int = integer(
        0, "For tests: microseconds to pause after saving a key.", kinds.INT_MIN, traits=HIDDEN
    )
    key_load_delay: int = integer(
        0, "For tests: microseconds to pause after loading a key.", kinds.INT_MIN, traits=HIDDEN
    )
    loading_process_events_interval_bytes: int = integer(
        2 * MIB, "Bytes loaded between turns of answering clients.", 1024, traits=HIDDEN
    )


@dataclass(init=False, repr=False, eq=False)
class AppendOnly:
    """Append-only file"""

    appendonly: bool = flag("no", "Log every write to the AOF.", traits=Trait.NOT_WHILE_LOADING)
    appendfsync: str = choice("everysec", "everysec always no", "When the AOF is fsynced.")
    appendfilename: str = setting(
        compound.file_name("appendfilename"),
        "appendonly.aof",
        "Prefix of the AOF's files.",
        traits=FIXED,
    )
    appenddirname: str = setting(
        compound.file_name("appenddirname", "dirname"),
        "appendonlydir",
        "Folder of the AOF's files, inside `dir`.",
        traits=FIXED,
    )
    auto_aof_rewrite_percentage: int = integer(100, "Growth that starts a rewrite; 0 for never.")
    auto_aof_rewrite_min_size: int = size("64mb", "Size below which no rewrite starts by itself.")
    no_appendfsync_on_rewrite: bool = flag("no", "Skip fsync while a child is writing.")
    aof_load_truncated: bool = flag("yes", "Load an AOF whose last command is cut short.")
    aof_use_rdb_preamble: bool = flag("yes", "Write the base file as an RDB.")
    aof_timestamp_enabled: bool = flag("no", "Write a timestamp annotation each second.")
    aof_rewrite_incremental_fsync: bool = flag("yes", "Fsync a rewrite in steps as it is written.")
    aof_disable_auto_gc: bool = flag(
        "no", "For tests: keep the files that a rewrite replaced.", traits=HIDDEN
    )
