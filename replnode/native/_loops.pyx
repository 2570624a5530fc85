# cython: language_level=3, auto_pickle=False
"""The compiled loops. Python code is the reference for each, and runs where this is not built."""

include "_rdb_common.pxi"
include "_memory.pxi"
include "_rdb_pack.pxi"
include "_rdb_lzf.pxi"
include "_rdb_input.pxi"
include "_rdb_values.pxi"
include "_rdb_read.pxi"
include "_rdb_borrow.pxi"
include "_rdb_write.pxi"
include "_requests.pxi"
include "_round.pxi"
