"""Reads and writes RESP, the protocol that clients, replicas and the AOF share. It does no I/O."""
