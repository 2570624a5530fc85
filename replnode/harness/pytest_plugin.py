"""Gives pytest its fixtures, which it finds by itself once replnode is installed.

pytest loads this module in every run, so it imports the harness only when a test asks for it.
"""

import contextlib
from collections.abc import Callable, Generator, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from replnode.harness import Cluster

_CLUSTERS = pytest.StashKey[list["Cluster"]]()
_MAX_IDLE_CLUSTERS = 8


@pytest.fixture
def replnode_cluster(request: pytest.FixtureRequest) -> Iterator[Callable[..., "Cluster"]]:
    """Call it with `Cluster`'s arguments for a cluster that is in sync and ends with the test."""
    from replnode.harness import Cluster

    clusters = request.node.stash.setdefault(_CLUSTERS, [])
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(clusters.clear)

        def start(*args: Any, **options: Any) -> Cluster:
            cluster = cleanup.enter_context(Cluster(*args, **options))
            clusters.append(cluster)
            return cluster

        yield start


@pytest.fixture(scope="session")
def _replnode_idle_clusters() -> Iterator[list["Cluster"]]:
    """The shared clusters that no test is using, the one used longest ago first."""
    idle: list[Cluster] = []
    yield idle
    with contextlib.ExitStack() as cleanup:
        for cluster in idle:
            cleanup.callback(cluster.close)


@pytest.fixture
def replnode_shared_cluster(
    request: pytest.FixtureRequest, _replnode_idle_clusters: list["Cluster"]
) -> Iterator[Callable[..., "Cluster"]]:
    """Like `replnode_cluster`, but it resets and reuses an earlier test's cluster if that was made
    with the same arguments. Two calls in one test give two clusters."""
    from replnode.harness import Cluster, HarnessError

    idle, borrowed = _replnode_idle_clusters, list[Cluster]()
    shown = request.node.stash.setdefault(_CLUSTERS, [])

    def reuse(wanted: Cluster) -> Cluster | None:
        for cluster in [each for each in idle if each._plan == wanted._plan]:
            idle.remove(cluster)
            with contextlib.ExitStack() as unless_reset:
                unless_reset.callback(cluster.close)
                with contextlib.suppress(HarnessError):  # a test has closed it, or one of its nodes
                    cluster.reset()
                    unless_reset.pop_all()
                    return cluster
        return None

    def borrow(*args: Any, **options: Any) -> Cluster:
        wanted = Cluster(*args, **options)
        cluster = reuse(wanted) or wanted.start()
        borrowed.append(cluster)
        shown.append(cluster)
        return cluster

    yield borrow
    shown.clear()
    idle += borrowed
    while len(idle) > _MAX_IDLE_CLUSTERS:
        idle.pop(0).close()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item, call: pytest.CallInfo[None]
) -> Generator[None, Any, None]:
    """Show the state of a failed test's clusters, whichever of its assertions failed."""
    report = (yield).get_result()
    if call.excinfo and call.excinfo.typename == "ExplorationError":
        return  # it tells the failing case's story, and the cluster has been reset since
    for cluster in item.stash.get(_CLUSTERS, []) if report.failed else ():
        tails = [node.log_tail() for node in cluster.nodes]
        report.sections.append(("replnode cluster", "\n".join([cluster.describe(), *tails])))
