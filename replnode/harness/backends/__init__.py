"""This package runs a node, as a process of this machine or in a Docker container."""
