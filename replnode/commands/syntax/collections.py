"""The syntax of the commands for lists, sets, hashes, sorted sets and geo indexes."""

from replnode.commands.syntax.strings import DEADLINE

_FIELDS = "(FIELDS numfields field...)"
_SCAN = "key cursor [MATCH pattern] [COUNT count]"
_COMBINE = "numkeys key... [WEIGHTS weight:float...] [AGGREGATE (SUM | MIN | MAX | COUNT@8.8)]"
_UNIT = "(M | KM | FT | MI)"
_WITH = "[WITHCOORD] [WITHDIST] [WITHHASH]"
_AROUND = f"radius {_UNIT} {_WITH} [COUNT count [ANY]] [ASC | DESC]"
_STORE = "[STORE destination | STOREDIST destination]"
_AREA = f"""[FROMMEMBER member | FROMLONLAT longitude latitude]
    (BYRADIUS radius {_UNIT} | BYBOX width height {_UNIT}
    | BYPOLYGON@valkey numvertices (longitude latitude)...) [ASC | DESC] [COUNT count [ANY]]"""

SYNTAX = f"""
llen: key
lpush lpushx rpush rpushx: key element...
lpop rpop: key [count]
blpop brpop: key... timeout
lindex: key index
lset: key index element
linsert: key (BEFORE | AFTER) pivot element
lrange ltrim: key start stop
lrem: key count element
lpos: key element [RANK rank:int] [COUNT count] [MAXLEN length:int]
lmove: source destination (LEFT | RIGHT) (LEFT | RIGHT)
blmove: source destination (LEFT | RIGHT) (LEFT | RIGHT) timeout
rpoplpush: source destination
brpoplpush: source destination timeout
lmpop: numkeys key... (LEFT | RIGHT) [COUNT count]
blmpop: timeout numkeys key... (LEFT | RIGHT) [COUNT count]

scard smembers: key
sadd smismember srem: key member...
sismember: key member
smove: source destination member
spop srandmember: key [count]
sdiff sinter sunion: key...
sdiffstore sinterstore sunionstore: destination key...
sintercard: numkeys key... [LIMIT limit]
sscan: {_SCAN}

hgetall hkeys hlen hvals: key
hexists hget hstrlen: key field
hdel hmget: key field...
hmset hset: key (field value)...
hsetnx: key field value
hincrby: key field increment
hincrbyfloat: key field increment:float
hrandfield: key [count [WITHVALUES]]
hscan: {_SCAN} [NOVALUES@7.4+valkey]
hexpire@7.4+valkey: key seconds [NX | XX | GT | LT] {_FIELDS}
hpexpire@7.4+valkey: key milliseconds [NX | XX | GT | LT] {_FIELDS}
hexpireat@7.4+valkey: key unix-seconds [NX | XX | GT | LT] {_FIELDS}
hpexpireat@7.4+valkey: key unix-milliseconds [NX | XX | GT | LT] {_FIELDS}
httl@7.4+valkey hpttl@7.4+valkey hpersist@7.4+valkey: key {_FIELDS}
hexpiretime@7.4+valkey hpexpiretime@7.4+valkey hgetdel@8.6+valkey: key {_FIELDS}
hgetex@8.6+valkey: key [{DEADLINE} | PERSIST] {_FIELDS}
hsetex@8.6+valkey: key [NX@valkey | XX@valkey] [FNX | FXX] [{DEADLINE} | KEEPTTL]
    (FIELDS numfields (field value)...)

zcard: key
zadd: key [NX | XX] [GT | LT] [CH] [INCR] (score member)...
zincrby: key increment:float member
zscore: key member
zmscore zrem: key member...
zrank zrevrank: key member [WITHSCORE]
zrandmember: key [count [WITHSCORES]]
zcount zremrangebyscore: key min:float max:float
zlexcount zremrangebylex: key min max
zremrangebyrank: key start stop
zrange: key start:str stop:str [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]
zrangestore: destination source min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]
zrevrange: key start stop [WITHSCORES]
zrangebyscore: key min:float max:float [WITHSCORES] [LIMIT offset count]
zrevrangebyscore: key max:float min:float [WITHSCORES] [LIMIT offset count]
zrangebylex: key min max [LIMIT offset count]
zrevrangebylex: key max min [LIMIT offset count]
zpopmax zpopmin: key [count]
bzpopmax bzpopmin: key... timeout
zmpop: numkeys key... (MIN | MAX) [COUNT count]
bzmpop: timeout numkeys key... (MIN | MAX) [COUNT count]
zinter zunion: {_COMBINE} [WITHSCORES]
zinterstore zunionstore: destination {_COMBINE}
zintercard: numkeys key... [LIMIT limit]
zdiff: numkeys key... [WITHSCORES]
zdiffstore: destination numkeys key...
zscan: {_SCAN} [NOSCORES@valkey]

geoadd: key [NX | XX] [CH] (longitude latitude member)...
geodist: key member other-member [M | KM | FT | MI]
geohash geopos: key [member...]
georadius: key longitude latitude {_AROUND} {_STORE}
georadius_ro: key longitude latitude {_AROUND}
georadiusbymember: key member {_AROUND} {_STORE}
georadiusbymember_ro: key member {_AROUND}
geosearch: key {_AREA} {_WITH}
geosearchstore: destination source {_AREA} [STOREDIST]
"""
