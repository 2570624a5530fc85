"""The tap attaches to a master as a replica, and yields what the master sends."""
