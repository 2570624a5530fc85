"""Drive nodes from outside, over sockets. These names are replnode's whole Python interface.

The modules that hold them are private. They are imported on first use, because pytest loads this
package in every run of every project that has replnode installed.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .chaos.play import ChaosRun as ChaosRun
    from .chaos.schedule import ChaosEvent as ChaosEvent
    from .client import Client as Client
    from .cluster.cluster import Cluster as Cluster
    from .cluster.comparison import differences as differences
    from .cluster.link import Link as Link
    from .errors import HarnessError as HarnessError
    from .errors import ReplyError as ReplyError
    from .errors import ServerNotFoundError as ServerNotFoundError
    from .errors import WaitTimeoutError as WaitTimeoutError
    from .explore.cases import Case as Case
    from .explore.cases import Outcome as Outcome
    from .explore.report import ExplorationError as ExplorationError
    from .explore.report import Report as Report
    from .faults.clients import Clients as Clients
    from .faults.clients import Selection as Selection
    from .faults.recording import Request as Request
    from .faults.request_fault import FaultNotFiredError as FaultNotFiredError
    from .faults.request_fault import RequestFault as RequestFault
    from .node.faults import Faults as Faults
    from .node.node import Node as Node
    from .sentinel.endpoint import SentinelEndpoint as SentinelEndpoint
    from .tap.events import Command as Command
    from .tap.events import Position as Position
    from .tap.events import Resumed as Resumed
    from .tap.events import SnapshotEnd as SnapshotEnd
    from .tap.events import SnapshotKey as SnapshotKey
    from .tap.events import SnapshotLibrary as SnapshotLibrary
    from .tap.events import SnapshotStart as SnapshotStart
    from .tap.events import TapError as TapError
    from .tap.tap import Tap as Tap
    from .waiting import wait_until as wait_until
else:
    _EXPORTS = {
        "chaos.play": ["ChaosRun"],
        "chaos.schedule": ["ChaosEvent"],
        "client": ["Client"],
        "cluster.cluster": ["Cluster"],
        "cluster.comparison": ["differences"],
        "cluster.link": ["Link"],
        "errors": ["HarnessError", "ReplyError", "ServerNotFoundError", "WaitTimeoutError"],
        "explore.cases": ["Case", "Outcome"],
        "explore.report": ["ExplorationError", "Report"],
        "faults.clients": ["Clients", "Selection"],
        "faults.recording": ["Request"],
        "faults.request_fault": ["FaultNotFiredError", "RequestFault"],
        "node.faults": ["Faults"],
        "node.node": ["Node"],
        "sentinel.endpoint": ["SentinelEndpoint"],
        "tap.tap": ["Tap"],
        "tap.events": [
            "Command",
            "Position",
            "Resumed",
            "SnapshotEnd",
            "SnapshotKey",
            "SnapshotLibrary",
            "SnapshotStart",
            "TapError",
        ],
        "waiting": ["wait_until"],
    }
    __all__ = sorted(name for names in _EXPORTS.values() for name in names)

    def __getattr__(name):
        for module, names in _EXPORTS.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return __all__
