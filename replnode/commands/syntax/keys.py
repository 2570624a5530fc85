"""The syntax of the commands for keys of any type."""

SYNTAX = """
del exists touch unlink: key...
dump expiretime persist pexpiretime pttl ttl type: key
object|encoding object|freq object|idletime object|refcount: key
copy: source destination [DB db] [REPLACE]
move: key db
rename renamenx: key newkey
expire: key seconds [NX | XX | GT | LT]
pexpire: key milliseconds [NX | XX | GT | LT]
expireat: key unix-seconds [NX | XX | GT | LT]
pexpireat: key unix-milliseconds [NX | XX | GT | LT]
keys: pattern
scan: cursor [MATCH pattern] [COUNT count] [TYPE type]
randomkey dbsize
flushall flushdb: [ASYNC | SYNC]
swapdb: db other-db:int
restore restore-asking: key ttl:int payload [REPLACE] [ABSTTL] [IDLETIME seconds]
    [FREQ frequency:int]
migrate: host port (key | "") db milliseconds [COPY] [REPLACE]
    [AUTH password | AUTH2 username password] [KEYS key...]
sort: key [BY pattern] [LIMIT offset count] [GET pattern]... [ASC | DESC] [ALPHA]
    [STORE destination]
sort_ro: key [BY pattern] [LIMIT offset count] [GET pattern]... [ASC | DESC] [ALPHA]
memory|usage: key [SAMPLES count]
"""
