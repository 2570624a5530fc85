"""A running node: its sockets, its client loop on Trio, INFO, and the wiring of all its parts."""
