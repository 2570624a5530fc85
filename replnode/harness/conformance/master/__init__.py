"""The master that the kit plays.

`history` is what it holds, `greeter` is what it answers before PSYNC, and `sockets` carries both.
`products` says how the servers that it can stand in for differ.
"""
