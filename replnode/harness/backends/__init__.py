"""Where a node runs: as a process of this machine, or in a Docker container."""
