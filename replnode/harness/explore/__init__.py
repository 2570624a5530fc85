"""Runs an application's code once for each fault at each of its requests, and checks each run."""
