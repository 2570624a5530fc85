"""The Docker backend: each start of a node is a container.

A node is on two networks. Its port is published on loopback through the first, for the test. The
second, where it has a fixed address, carries replication, and a partition takes it off that one.
Its files are in a folder of the host, mounted at the same path, so the engine must be local.
"""

import contextlib
import ipaddress
import os
import secrets
import signal
from collections.abc import Iterator
from typing import Any

from replnode.harness.access import Access
from replnode.harness.backends.docker.sweeper import LABEL, connect_to_engine, sweep
from replnode.harness.backends.process.launcher import start_watcher
from replnode.harness.backends.process.ports import LOOPBACK
from replnode.harness.backends.process.programs import Server, command_words, named_version
from replnode.harness.backends.runtime import Runtime
from replnode.harness.errors import HarnessError, ServerNotFoundError
from replnode.harness.node import roles
from replnode.harness.node.directives import Directives
from replnode.harness.node.node import Node

_DEFAULT_IMAGES = {"redis": "redis:7.2", "valkey": "valkey/valkey:8"}
_SIGNALLED = 128
# The log goes where a local node's does, so that it spans the node's containers.
_LOGGED = ["sh", "-c", 'exec "$@" >>"$0" 2>&1']
_SUBNET_ATTEMPTS = 5


@contextlib.contextmanager
def _engine_errors(doing: str) -> Iterator[None]:
    from docker.errors import DockerException

    try:
        yield
    except (DockerException, OSError) as error:
        reason = getattr(error, "explanation", None) or error
        raise HarnessError(f"Docker could not {doing}: {reason}") from None


class Networks:
    """A cluster's two networks, and the label on all that it makes."""

    def __init__(self, engine: Any, cluster_id: str) -> None:
        self.engine = engine
        self.prefix = f"replnode-{cluster_id}"
        self.labels = {LABEL: cluster_id}
        self.published = engine.networks.create(f"{self.prefix}-clients", labels=self.labels)
        self.peers, subnet = self._create_peer_network()
        self.free_addresses = map(str, ipaddress.ip_network(subnet).hosts())
        next(self.free_addresses)  # the gateway's

    def _create_peer_network(self) -> tuple[Any, str]:
        """Fixed addresses need a subnet that we name, so have the engine find a free one first."""
        from docker.errors import APIError
        from docker.types import IPAMConfig, IPAMPool

        name, options = f"{self.prefix}-peers", {"internal": True, "labels": self.labels}
        for _ in range(_SUBNET_ATTEMPTS):
            trial = self.engine.networks.create(name, **options)
            subnet = trial.attrs["IPAM"]["Config"][0]["Subnet"]
            trial.remove()
            with contextlib.suppress(APIError):  # another cluster took it in between
                ipam = IPAMConfig(pool_configs=[IPAMPool(subnet=subnet)])
                return self.engine.networks.create(name, ipam=ipam, **options), subnet
        raise HarnessError("Docker has no free subnet for the cluster")


class ContainerRuntime(Runtime):
    def __init__(
        self, networks: Networks, access: Access, name: str, image: str, program: list[str]
    ) -> None:
        super().__init__(access, None, None)
        self.peer_address = (next(networks.free_addresses), self.port)
        self._networks = networks
        self._name = name
        self._image = image
        self._program = program
        self._container: Any = None
        self.partitioned = False

    def release(self) -> None:
        """The container goes too, since a later node may be given its name."""
        if container := self._container:
            self.returncode()
            with _engine_errors(f"remove {self._name}"):
                container.remove(force=True, v=True)
        super().release()

    def set_partitioned(self, partitioned: bool) -> None:
        if partitioned != self.partitioned and self._container:
            with _engine_errors(f"change {self._name}'s network"):
                if partitioned:
                    self._networks.peers.disconnect(self._container)
                else:
                    self._join_peers()
        self.partitioned = partitioned

    def send_signal(self, number: signal.Signals) -> None:
        try:
            with _engine_errors(f"signal {self._name}"):
                self._container.kill(number.name)
        except HarnessError:
            if self.returncode() is None:
                raise

    def _placed(self, directives: Directives) -> dict[str, object]:
        return super()._placed({"bind": "0.0.0.0", "protected-mode": False, **directives})

    def _spawn(self, arguments: list[str]) -> int:
        networks = self._networks
        mounts = {str(self._home): "rw"}
        if certificates := self.access.certificates:
            mounts[os.path.dirname(certificates.ca_file)] = "ro"
        with _engine_errors(f"start {self._name}"):
            if self._container:
                self._container.remove(force=True, v=True)
            self._container = networks.engine.containers.create(
                self._image,
                entrypoint=[*_LOGGED, str(self._log_file), *self._program, *arguments],
                name=f"{networks.prefix}-{self._name}",
                labels=networks.labels,
                network=networks.published.name,
                ports={f"{self.port}/tcp": (LOOPBACK, self.port)},
                volumes={path: {"bind": path, "mode": mode} for path, mode in mounts.items()},
                user=f"{os.getuid()}:{os.getgid()}",
                healthcheck={"test": ["NONE"]},
            )
            if not self.partitioned:
                self._join_peers()
            self._container.start()
            self._container.reload()
        return int(self._container.attrs["State"]["Pid"])

    def _poll(self) -> int | None:
        with _engine_errors(f"inspect {self._name}"):
            self._container.reload()
        state = self._container.attrs["State"]
        if state["Running"]:
            return None
        code = int(state["ExitCode"])
        return _SIGNALLED - code if code > _SIGNALLED else code

    def _join_peers(self) -> None:
        self._networks.peers.connect(self._container, ipv4_address=self.peer_address[0])


class DockerBackend:
    def __init__(self, access: Access) -> None:
        self._access = access
        self._engine = connect_to_engine()
        self._id = secrets.token_hex(4)
        self._sweeper = start_watcher("replnode.harness.backends.docker.sweeper", self._id)
        try:
            with _engine_errors("make the networks"):
                self._networks = Networks(self._engine, self._id)
        except BaseException:
            self.close()
            raise

    def make_runtime(self, server: Server, name: str, directives: dict[str, Any]) -> Runtime:
        if fixed := sorted(directives.keys() & {"port", "dir"}):
            raise HarnessError(f"the Docker backend chooses each node's {fixed[0]} itself")
        image = directives.pop("image", None) or _default_image(server)
        with _engine_errors("list images"):
            if not self._has_image(image):
                raise ServerNotFoundError(f"Docker has no image {image}: build or pull it first")
        family, _ = named_version(server) or (server, None)
        return ContainerRuntime(self._networks, self._access, name, image, command_words(family))

    def partition(self, node: Node, others: list[Node]) -> None:
        _container_of(node).set_partitioned(True)

    def heal(self, nodes: list[Node]) -> None:
        for node in nodes:
            if (container := _container_of(node)).partitioned:
                container.set_partitioned(False)
                # A connection begun meanwhile left by the other network, and would hang there.
                if node._answering:
                    roles.connect_again(node)

    def close(self) -> None:
        try:
            with _engine_errors("remove the cluster"):
                sweep(self._engine, self._id)
            self._sweeper.terminate()
        finally:
            self._sweeper.communicate()
            self._engine.close()

    def _has_image(self, image: str) -> bool:
        from docker.errors import ImageNotFound

        with contextlib.suppress(ImageNotFound):
            return bool(self._engine.images.get(image))
        return False


def _container_of(node: Node) -> ContainerRuntime:
    assert isinstance(node._runtime, ContainerRuntime)
    return node._runtime


def _default_image(server: Server) -> str:
    if versioned := named_version(server):
        family, version = versioned
        return f"{_DEFAULT_IMAGES[family].partition(':')[0]}:{version}"
    if isinstance(server, str) and server in _DEFAULT_IMAGES:
        return _DEFAULT_IMAGES[server]
    return os.environ.get("REPLNODE_IMAGE", "replnode:local")
