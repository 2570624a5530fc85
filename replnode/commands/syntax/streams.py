"""The syntax of the commands for streams and their consumer groups."""

_TRIM = "(MAXLEN | MINID) [= | ~] threshold [LIMIT count]"
_REFERENCES = "[KEEPREF@8.6 | DELREF@8.6 | ACKED@8.6]"
_IDS = "(IDS numids id...)"

SYNTAX = f"""
xlen xinfo|groups: key
xadd: key [NOMKSTREAM] {_REFERENCES} [IDMPAUTO@8.6 producer | IDMP@8.6 producer name] [{_TRIM}]
    (* | id) (field value)...
xtrim: key ({_TRIM}) {_REFERENCES}
xdel: key id...
xdelex@8.6: key {_REFERENCES} {_IDS}
xrange: key start:str end:str [COUNT count]
xrevrange: key end:str start:str [COUNT count]
xread: [COUNT count] [BLOCK milliseconds] (STREAMS key... (id | +@7.4+valkey)...)
xsetid: key id [ENTRIESADDED count] [MAXDELETEDID id]
xcfgset@8.6: key [IDMP-DURATION seconds] [IDMP-MAXSIZE count]
xidmprecord@8.6: key producer name id
xinfo|stream: key [FULL [COUNT count]]

xgroup|create: key group (id | $) [MKSTREAM] [ENTRIESREAD count]
xgroup|setid: key group (id | $) [ENTRIESREAD count]
xgroup|destroy xinfo|consumers: key group
xgroup|createconsumer xgroup|delconsumer: key group consumer
xreadgroup: (GROUP group consumer) [COUNT count] [BLOCK milliseconds] [CLAIM@8.6 min-idle-time:int]
    [NOACK] (STREAMS key... id...)
xack: key group id...
xackdel@8.6: key group {_REFERENCES} {_IDS}
xnack@8.8: key group (SILENT | FAIL | FATAL) {_IDS} [RETRYCOUNT count] [FORCE]
xpending: key group [[IDLE min-idle-time:int] start:str end:str count [consumer]]
xclaim: key group consumer min-idle-time id... [IDLE milliseconds] [TIME unix-milliseconds]
    [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]
xautoclaim: key group consumer min-idle-time start:str [COUNT count] [JUSTID]
"""
