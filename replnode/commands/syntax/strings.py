"""The syntax of the commands for strings, bitmaps and HyperLogLogs."""

DEADLINE = "EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds"

SYNTAX = f"""
decr get getdel incr strlen digest@8.6: key
append getset setnx delifeq@valkey: key value
set: key value
    [NX | XX | IFEQ@8.6+valkey old-value | IFNE@8.6 old-value | IFDEQ@8.6 digest | IFDNE@8.6 digest]
    [GET] [{DEADLINE} | KEEPTTL]
setex: key seconds value
psetex: key milliseconds value
getex: key [{DEADLINE} | PERSIST]
delex@8.6: key [IFEQ value | IFNE value | IFDEQ digest | IFDNE digest]
mget: key...
mset msetnx: (key value)...
msetex@8.6+valkey: numkeys (key value)... [NX | XX] [{DEADLINE} | KEEPTTL]
incrby: key increment
decrby: key decrement:int
incrbyfloat: key increment:float
increx@8.8: key [BYFLOAT increment:float | BYINT increment] [SATURATE] [LBOUND lowest]
    [UBOUND highest] [{DEADLINE} | PERSIST] [ENX]
getrange substr: key start end
setrange: key offset value
lcs: key other-key:key [LEN] [IDX] [MINMATCHLEN length:int] [WITHMATCHLEN]

getbit: key offset
setbit: key offset bit:int
bitcount: key [start end [BYTE | BIT]]
bitpos: key bit:int [start [end [BYTE | BIT]]]
bitop: (AND | OR | XOR | NOT | DIFF@8.6 | DIFF1@8.6 | ANDOR@8.6 | ONE@8.6) destination key...
bitfield: key [GET encoding offset | [OVERFLOW (WRAP | SAT | FAIL)]
    (SET encoding offset value:int | INCRBY encoding offset increment)]...
bitfield_ro: key [GET encoding offset]...

pfadd: key [element...]
pfcount: key...
pfmerge: destination [source...]
pfdebug: subcommand key
pfselftest
"""
