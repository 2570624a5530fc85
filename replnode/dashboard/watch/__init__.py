"""Watches any nodes from outside, through INFO, and works out what their replication does."""
