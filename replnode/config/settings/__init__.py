"""The directives that have an effect, by topic. Each field of these classes is one directive."""

from replnode.config.settings.data import Data
from replnode.config.settings.memory import Latency, Memory
from replnode.config.settings.persistence import AppendOnly, Snapshots
from replnode.config.settings.replication import Master, Replica
from replnode.config.settings.server import Access, Network, Process, Tls

GROUPS = (
    *(Process, Network, Access, Tls, Snapshots, AppendOnly),
    *(Replica, Master, Data, Memory, Latency),
)


class Settings(
    Process, Network, Access, Tls, Snapshots, AppendOnly, Replica, Master, Data, Memory, Latency
):
    """All of them together."""
