"""The AOF's formats, with no I/O: its commands, the annotations between them, and its manifest.

`persistence.aof` is what reads and writes the files of a running node.
"""
