"""Increments a key through Sentinel with redis-py, and prints the kind of each error it meets.

Its arguments are `redis-py` or `redis-py-asyncio`, which is also the key, and the Sentinels' ports.
"""

import asyncio
import os
import sys
import time

import redis
import redis.asyncio

PAUSE_S = 0.02
TIMEOUT_S = float(os.environ["SOCKET_TIMEOUT_S"])
OPTIONS = {"socket_timeout": TIMEOUT_S, "retry": None, "sentinel_kwargs": {"retry": None}}


def write(key, sentinels):
    app = redis.Sentinel(sentinels, **OPTIONS).master_for("mymaster")
    while True:
        try:
            app.incr(key)
        except redis.RedisError as error:
            print(type(error).__name__, flush=True)
        time.sleep(PAUSE_S)


async def write_async(key, sentinels):
    app = redis.asyncio.Sentinel(sentinels, **OPTIONS).master_for("mymaster")
    while True:
        try:
            await app.incr(key)
        except redis.RedisError as error:
            print(type(error).__name__, flush=True)
        await asyncio.sleep(PAUSE_S)


if __name__ == "__main__":
    library, *ports = sys.argv[1:]
    addresses = [("127.0.0.1", int(port)) for port in ports]
    if library == "redis-py":
        write(library, addresses)
    else:
        asyncio.run(write_async(library, addresses))
