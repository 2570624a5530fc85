"""A Redis-compatible master/replica node.

The public Python surface is what `replnode.harness` exports. Every other module is internal.
"""

__version__ = "0.2.0"

REDIS_VERSION = "7.2.4"
