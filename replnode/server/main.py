"""Runs a node from a command line such as `replnode [redis.conf] [--directive value ...]`."""

import sys

from replnode import log
from replnode.config import ConfigError, load_config
from replnode.errors import StartupError
from replnode.output import printable
from replnode.server.node import serve


def main(arguments: list[str]) -> int:
    try:
        config = load_config(arguments)
    except ConfigError as error:
        print(printable(str(error)), file=sys.stderr)
        return 1
    try:
        serve(config)
    except (ConfigError, StartupError) as error:
        log.warning(str(error))
        if config.logfile or config.loglevel == "nothing":
            print(printable(str(error)), file=sys.stderr)
    return 1  # a node that ran ends the process itself
