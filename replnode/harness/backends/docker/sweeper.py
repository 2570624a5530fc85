"""Removes what a cluster made in Docker. As a process, it does so once its owner has gone."""

import contextlib
import os
import select
import sys
from typing import Any

from replnode.harness.errors import HarnessError

LABEL = "replnode.cluster"
_OWNER_CHECK_S = 0.5


def connect_to_engine() -> Any:
    try:
        import docker
        from docker.errors import DockerException
    except ImportError:
        raise HarnessError(
            "the Docker backend needs the docker extra: pip install '.[docker]' in a clone"
        ) from None
    try:
        return docker.from_env()
    except DockerException as error:
        where = os.environ.get("DOCKER_HOST", "the default socket")
        raise HarnessError(f"no Docker engine answers at {where}: {error}") from None


def sweep(engine: Any, cluster_id: str) -> None:
    from docker.errors import NotFound

    labelled = {"label": f"{LABEL}={cluster_id}"}
    for container in engine.containers.list(all=True, filters=labelled, ignore_removed=True):
        with contextlib.suppress(NotFound):
            container.remove(force=True, v=True)
    for network in engine.networks.list(filters=labelled):
        with contextlib.suppress(NotFound):
            network.remove()


def main(owner_pid: int, cluster_id: str) -> None:
    # The owner writes nothing, so the input becomes readable only by ending.
    while os.getppid() == owner_pid and not select.select([0], [], [], _OWNER_CHECK_S)[0]:
        pass
    sweep(connect_to_engine(), cluster_id)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
