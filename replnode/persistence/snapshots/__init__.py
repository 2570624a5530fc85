"""RDB files at run time: when they are saved, and what becomes of unfinished ones."""
