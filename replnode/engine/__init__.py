"""The machinery that runs a command: the table, admission, the executor and the journal.

It does no I/O and knows no command family. `core.Engine` builds the parts together.
"""
