"""Nodes as Docker containers, and the removal of what a cluster made in the engine."""
