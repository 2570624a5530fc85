"""A job for RQ and a task for Celery. Run as a program, this is RQ's worker."""

import os

import celery
import redis
import rq


def connect(port):
    return redis.Sentinel([("127.0.0.1", port)]).master_for("mymaster")


def count():
    connect(int(os.environ["SENTINEL_PORT"])).incr("done")


def make_celery(port):
    made = celery.Celery(broker=f"sentinel://127.0.0.1:{port}")
    made.conf.broker_transport_options = {"master_name": "mymaster"}
    made.task(name="count")(count)
    return made


if port := int(os.environ.get("SENTINEL_PORT", 0)):
    app = make_celery(port)

if __name__ == "__main__":
    rq.Worker(["default"], connection=connect(port)).work()
