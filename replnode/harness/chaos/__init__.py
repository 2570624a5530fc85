"""Plays a seeded schedule of faults under a workload: the user's, or our own checked writers."""
