"""Nodes as local processes: their programs, their ports and the supervisor that ends them."""
