"""This package runs nodes as containers, and removes what a cluster made in the engine."""
