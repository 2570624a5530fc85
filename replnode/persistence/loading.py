"""Keeps track of a load in progress, whether from a file or from a master.

Meanwhile the gate answers clients with -LOADING, and INFO shows how far the load has got.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

from replnode import log
from replnode.config import Config
from replnode.engine.gate import Gate
from replnode.persistence.data_writer import pause
from replnode.rdb import Loader

_PIECE_BYTES = 1 << 20


class LoadError(Exception):
    """The data cannot be loaded; the text says why in one line."""


@dataclass(slots=True)
class Progress:
    total_bytes: int = 0  # 0: not known
    loaded_bytes: int = 0
    keys_loaded: int = 0
    keys_expired: int = 0
    started_s: float = field(default_factory=time.time)

    def advance(self, byte_count: int) -> None:
        self.loaded_bytes += byte_count

    def info(self) -> dict[str, object]:
        total, loaded = self.total_bytes, self.loaded_bytes
        elapsed_s = time.time() - self.started_s
        return {
            "loading_start_time": int(self.started_s),
            "loading_total_bytes": total,
            "loading_rdb_used_mem": 0,
            "loading_loaded_bytes": loaded,
            "loading_loaded_perc": f"{100 * loaded / total if total else 0:.2f}",
            "loading_eta_seconds": max(1, int(elapsed_s * (total - loaded) / (loaded + 1))),
        }


class Loading:
    def __init__(self, gate: Gate, config: Config, serve_clients: Callable[[], None]) -> None:
        self._gate = gate
        self._config = config
        self._serve_clients = serve_clients
        self._served_at_bytes = 0
        self.latest = Progress()

    @property
    def active(self) -> bool:
        return self._gate.loading or self._gate.async_loading

    @contextlib.contextmanager
    def track(self, total_bytes: int, asynchronous: bool = False) -> Iterator[Progress]:
        """Clients get -LOADING meanwhile, or the old data if the load is `asynchronous`."""
        self.latest, self._served_at_bytes = Progress(total_bytes), 0
        self._gate.async_loading, self._gate.loading = asynchronous, True
        try:
            yield self.latest
        finally:
            self._gate.loading = self._gate.async_loading = False

    def advance(self, byte_count: int, keys: int) -> None:
        """For a load that never yields to the event loop: answers clients now and then."""
        progress, delay_us = self.latest, self._config.key_load_delay
        progress.advance(byte_count)
        for _ in range(keys if delay_us else 0):
            pause(delay_us)
            self._serve_clients()
        interval = self._config.loading_process_events_interval_bytes
        if progress.loaded_bytes - self._served_at_bytes >= interval:
            self._served_at_bytes = progress.loaded_bytes
            self._serve_clients()

    def read_rdb(self, file: BinaryIO, loader: Loader) -> None:
        """Leaves `file` just after the snapshot. Raises RdbError or OSError."""
        progress = self.latest
        size = min(_PIECE_BYTES, self._config.loading_process_events_interval_bytes)
        while not loader.done and (piece := file.read(size)):
            loader.feed(piece)
            new_keys = loader.keys_loaded - progress.keys_loaded
            progress.keys_loaded, progress.keys_expired = loader.keys_loaded, loader.keys_expired
            self.advance(len(piece) - len(loader.leftover), new_keys)
        loader.finish()
        file.seek(loader.offset)
        _log_loaded(loader)


def _log_loaded(loader: Loader) -> None:
    if version := loader.aux.get(b"valkey-ver") or loader.aux.get(b"redis-ver"):
        log.notice(f"Loading RDB produced by version {version.decode(errors='replace')}")
    skipped = f", empty keys skipped: {loader.empty_keys}" if loader.empty_keys else ""
    counts = f"keys loaded: {loader.keys_loaded}, keys expired: {loader.keys_expired}{skipped}"
    log.notice(f"Done loading RDB, {counts}.")
