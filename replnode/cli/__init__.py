"""Handles the command line's arguments, output and exit codes, with a file for each subcommand."""
