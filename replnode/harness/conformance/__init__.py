"""The conformance kit plays master to a replication client, and judges it.

One rule decides every verdict: a client FAILS only where it would lose data, stall or be dropped
against a real master. What is merely unusual passes with a note.

Each of the `scenarios` tells its story in the verbs of `stage`, which drives the `master` and reads
back the `target`. `runner` gives each scenario a master, a client and a target of its own, and
`causes` sees to it that one bug is reported once.
"""
