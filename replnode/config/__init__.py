"""This package declares every directive, reads redis.conf and the command line, and writes back."""

from replnode.config.compound import BufferLimit
from replnode.config.errors import ConfigError
from replnode.config.loader import load_config
from replnode.config.model import Config

__all__ = ["BufferLimit", "Config", "ConfigError", "load_config"]
