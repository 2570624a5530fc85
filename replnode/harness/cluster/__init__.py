"""This package keeps a master with its replicas, switches and resets them, and compares them."""
