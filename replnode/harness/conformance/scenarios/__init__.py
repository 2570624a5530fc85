"""Every scenario, in the order in which they are reported.

Unless a scenario says otherwise, its snapshot comes from disk and holds only strings.
"""

from replnode.harness.conformance.scenarios import (
    attaching,
    channels,
    damage,
    data,
    liveness,
    newer_writes,
    resuming,
)

SCENARIOS = (
    *attaching.TRANSFERS,
    *liveness.SCENARIOS,
    *resuming.SCENARIOS,
    *attaching.REFUSALS,
    *channels.SCENARIOS,
    *data.SCENARIOS,
    *newer_writes.SCENARIOS,
    # These come last because a client may rightly exit, and nobody restarts an attached one.
    *damage.SCENARIOS,
)
