"""What the two demos add to watching: their nodes, their writer and their buttons."""
