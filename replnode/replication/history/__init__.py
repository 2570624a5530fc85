"""What both ends of a link keep: the replication ids, the offset and the backlog."""
