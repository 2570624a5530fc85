"""This package runs nodes as local processes. It finds their programs and ports, and ends them."""
