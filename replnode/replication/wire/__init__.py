"""The protocol's state machines. Each takes bytes and gives events, and none does any I/O."""
