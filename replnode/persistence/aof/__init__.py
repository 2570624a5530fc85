"""The append-only file at run time: its folder, its writer, its rewrites and its replay."""
