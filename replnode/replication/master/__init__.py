"""The master's end of a link: it answers PSYNC, sends snapshots and feeds its replicas."""
