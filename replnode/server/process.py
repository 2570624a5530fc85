"""Sets up the process around a node: its folder, its log, daemonizing and the pid file."""

import contextlib
import os

from replnode import log
from replnode.config import Config, ConfigError

_DEFAULT_PID_FILE = "/var/run/redis.pid"


class Process:
    """Setting it up raises ConfigError with one line if it cannot be done."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._enter_dir()
        self._log_path = config.logfile and os.path.abspath(config.logfile)
        if self._log_path:
            try:
                open(self._log_path, "ab").close()
            except OSError as error:
                raise ConfigError(
                    f"Can't open the log file {config.logfile}: {error.strerror}"
                ) from None
        self._configure_log()
        config.watch(["dir"], self._enter_dir)
        config.watch(["loglevel", "hide-user-data-from-log"], self._configure_log)
        if config.daemonize:
            _daemonize()
        self._pid_file = ""

    def write_pid_file(self) -> None:
        path = self._config.pidfile or (_DEFAULT_PID_FILE if self._config.daemonize else "")
        if not path:
            return
        try:
            with open(path, "w") as file:
                file.write(f"{os.getpid()}\n")
            self._pid_file = os.path.abspath(path)
        except OSError as error:
            log.warning(f"Failed to write PID file {path}: {error.strerror}")

    def remove_pid_file(self) -> None:
        if self._pid_file:
            log.notice("Removing the pid file.")
            with contextlib.suppress(OSError):
                os.unlink(self._pid_file)

    def _enter_dir(self) -> None:
        try:
            os.chdir(self._config.dir)
        except OSError as error:
            raise ConfigError(f"Can't chdir to '{self._config.dir}': {error.strerror}") from None

    def _configure_log(self) -> None:
        log.configure(self._config.loglevel, self._log_path, self._config.hide_user_data_from_log)


def _daemonize() -> None:
    if os.fork():
        os._exit(0)
    os.setsid()
    nowhere = os.open(os.devnull, os.O_RDWR)
    for standard in range(3):
        os.dup2(nowhere, standard)
    os.close(nowhere)
