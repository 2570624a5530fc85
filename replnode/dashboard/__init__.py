"""The live page that shows replication, and the demos that are built around it.

`watch` reads any nodes through INFO, `demo` adds nodes, a writer and buttons, and this folder
serves the page. Only `web` and `guard` need the `dashboard` extra.
"""
