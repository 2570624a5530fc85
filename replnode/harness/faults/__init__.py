"""Faults on an application's connections, and partitions, across the nodes of a cluster."""
