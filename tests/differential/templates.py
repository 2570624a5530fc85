"""What is sent, by family, in the language of `grammar`. `N*` makes a line N times as likely.

A blocking command goes inside MULTI, where it does not wait. A relative deadline is followed by an
absolute one, because no two servers read the clock at the same moment.
"""

import re


def _lines(text):
    lines = (re.fullmatch(r"(?:(\d+)\* )?(.*)", line.strip()) for line in text.strip().split("\n"))
    return [line[2] for line in lines for _ in range(int(line[1] or 1))]


STRINGS = _lines("""
    3* SET <string> <value> [NX / XX] [GET] [KEEPTTL / EXAT <far_s> / pxat <far_ms>]
    !SET <string> <value> [XX] [GET] (EX 9000 / PX 9000000) ; PEXPIREAT s1 <far_ms> XX ; \
        PEXPIREAT s2 <far_ms> XX ; PERSIST s3 ; PERSIST l1 ; PERSIST e1
    !(SETEX s1 9000 / PSETEX s1 9000000) <value> ; GETEX s1 EX 8000 ; GETEX s1 PXAT <far_ms>
    (SETNX / GETSET / APPEND) <string> <value>
    2* (GET / GETDEL / STRLEN / INCR / DECR) <string>
    GETEX <string> [PERSIST / EXAT <far_s> / PXAT <far_ms> / PXAT 5]
    (MSET / MSETNX) {<string> <value>}
    MGET {<key>}
    (INCRBY / DECRBY) <string> <int>
    2* INCRBYFLOAT <string> <decimal>
    !SET <string> <decimal>
    (GETRANGE / SUBSTR) <string> <index> <index>
    SETRANGE <string> <index> <value>
    2* LCS <string> <string> [LEN] [IDX] [MINMATCHLEN <count>] [WITHMATCHLEN]
""")

KEYS = _lines("""
    (DEL / UNLINK / EXISTS / TOUCH) {<key>}
    (TYPE / PERSIST / EXPIRETIME / PEXPIRETIME) <key>
    (RENAME / RENAMENX) (s1 s2 / l1 l2 / e2 e1 / h1 h3 / z1 z2 / x1 x2 / s3 s3 / l3 e3)
    COPY (s1 s2 / l1 l2 / e2 e1 / h1 h3 / z1 z2 / x1 x2 / b1 b2 / l3 l3) [DB <db>] [REPLACE]
    MOVE <key> <db>
    !(SELECT <db> / SWAPDB <db> <db> / DBSIZE / DBSIZE)
    2* (EXPIREAT <key> <far_s> / PEXPIREAT <key> <far_ms>) [NX / XX / GT / LT] [GT]
    (EXPIRE / PEXPIRE / EXPIREAT) <key> (0 / -5 / 9223372036854775807) [XX]
    !(EXPIRE l1 9000 / PEXPIRE l1 9000000) [NX] ; PEXPIREAT l1 <far_ms>
    !SET <key> lapsed PXAT 5
    KEYS <pattern>
    !SCAN 0 COUNT 1000 [MATCH <pattern>] [TYPE (list / string / ZSET)]
""")

LISTS = _lines("""
    6* (LPUSH / RPUSH / RPUSH / LPUSHX / RPUSHX) <list> {<member>}
    (LPOP / RPOP) <list> [<count>]
    (LLEN <list> / LINDEX <list> <index> / LSET <list> <index> <member>)
    2* (LRANGE / LRANGE / LTRIM) <list> <index> <index>
    LINSERT <list> (BEFORE / after) <member> <member>
    LREM <list> <index> <member>
    LPOS <list> <member> [RANK <index>] [COUNT <count>] [MAXLEN <count>]
    (RPOPLPUSH <list> <list> / LMOVE <list> <list> (LEFT / right) (left / RIGHT))
    LMPOP #{<list>} (LEFT / RIGHT) [COUNT <count>]
    (BLPOP / BRPOP) {<list>} (0 / 0.5)
    (BRPOPLPUSH <list> <list> / BLMOVE <list> <list> (LEFT / RIGHT) (LEFT / RIGHT)) 1
    BLMPOP 0 #{<list>} (LEFT / RIGHT) [COUNT <count>]
""")

SETS = _lines("""
    5* SADD <set> {<member>}
    (SREM / SMISMEMBER) <set> {<member>}
    (SCARD <set> / SMEMBERS <set> / SISMEMBER <set> <member>)
    SMOVE <set> <set> <member>
    2* (SINTER / SUNION / SDIFF) {<set>}
    2* (SINTERSTORE / SUNIONSTORE / SDIFFSTORE) <set> {<set>}
    SINTERCARD #{<set>} [LIMIT <count>]
    !(SPOP / SRANDMEMBER / SRANDMEMBER) <set> (0 / 100 / x)
    !SSCAN <set> 0 COUNT 1000 [MATCH <pattern>]
""")

HASHES = _lines("""
    4* (HSET / HMSET) <hash> {<member> <value>}
    HSETNX <hash> <member> <value>
    2* (HGET / HEXISTS / HSTRLEN) <hash> <member>
    (HMGET / HDEL) <hash> {<member>}
    (HLEN / HKEYS / HVALS / HGETALL) <hash>
    HINCRBY <hash> <member> <int>
    HINCRBYFLOAT <hash> <member> (0.1 / -2.5e3 / 1e20 / x)
    !HRANDFIELD <hash> (0 / 100) [WITHVALUES]
    !HSCAN <hash> 0 COUNT 1000 [MATCH <pattern>]
""")

SORTING = _lines("""
    2* (RPUSH l3 / SADD e3) {<index>}
    2* (SET (w1 / w2 / w-3 / w0) / HSET w1 f) <index>
    2* !(SORT / SORT_RO) (l3 / e3 / <key>) [BY w* / BY w*->f] [GET # GET w*] [DESC] \
        [LIMIT <index> <index>]
    !SORT (<list> / <set> / <zset>) ALPHA [DESC] [LIMIT <count> <index>] [STORE l2]
    !DEL l1 z1 ; RPUSH l1 {<member>} ; ZADD z1 {<score> <member>} ; \
        SORT (l1 / z1) BY nothing [GET h*->a] [DESC] [LIMIT <index> <count>] [STORE l2]
    !SORT <set> BY nothing [DESC] STORE l2
""")

SORTED_SETS = _lines("""
    6* ZADD <zset> [NX / XX / GT / LT] [CH] {<score> <member>}
    (ZINCRBY <zset> / ZADD <zset> [GT] INCR) <score> <member>
    (ZREM / ZMSCORE) <zset> {<member>}
    (ZCARD <zset> / (ZSCORE / ZRANK / ZREVRANK) <zset> <member> [WITHSCORE])
    (ZCOUNT / ZREMRANGEBYSCORE) <zset> <bound> <bound>
    (ZREMRANGEBYRANK / ZREVRANGE) <zset> <index> <index>
    2* ZRANGE <zset> (<index> <index> / <bound> <bound> BYSCORE [LIMIT <count> <index>]) [REV] \
        [WITHSCORES]
    (ZRANGEBYSCORE / ZREVRANGEBYSCORE) <zset> <bound> <bound> [WITHSCORES] [LIMIT <count> <index>]
    !DEL z3 ; ZADD z3 {0 <member>} ; (ZRANGEBYLEX / ZLEXCOUNT / ZREMRANGEBYLEX) z3 <lex> <lex>
    ZRANGESTORE <zset> <zset> <index> <index> [REV]
    (ZUNION / ZINTER / ZDIFF) #{<zset>} [WITHSCORES]
    (ZUNIONSTORE / ZINTERSTORE) <zset> 2 <zset> <zset> [WEIGHTS 2 1] [AGGREGATE (MIN / MAX)]
    (ZDIFFSTORE <zset> / ZINTERCARD) #{<zset>}
    ((ZPOPMIN / ZPOPMAX) <zset> [<count>] / (BZPOPMIN / BZPOPMAX) {<zset>} 0)
    (ZMPOP / BZMPOP 0) #{<zset>} (MIN / MAX) [COUNT <count>]
    !(ZSCAN <zset> 0 COUNT 1000 / ZRANDMEMBER <zset> 100)
""")

# Enough to give the commands on keys some streams to act on. Streams have tests of their own.
STREAMS = _lines("""
    4* !XADD <stream> [NOMKSTREAM / MAXLEN 12] <new_id> {<member> <value>}
    !(XLEN <stream> / XRANGE <stream> (- / <id>) + / XDEL <stream> {<id>})
""")

BITMAPS = _lines("""
    3* SETBIT <bits> <bit> (0 / 1 / 1)
    (GETBIT <bits> <bit> / GET <bits> / APPEND <bits> <member>)
    (BITCOUNT <bits> / BITPOS <bits> (0 / 1)) [<bit_index> <bit_index> [BIT / BYTE]]
    BITOP ((AND / OR / XOR) <bits> {<bits>} / NOT <bits> <bits>)
    2* BITFIELD <bits> {[OVERFLOW (WRAP / SAT)] (SET / INCRBY) <bit_type> <bit> <int>}
    !SETBIT b1 160 0 ; BITFIELD b1 OVERFLOW FAIL {(SET / INCRBY) <bit_type> <bit> <int>}
    BITFIELD_RO <bits> {GET <bit_type> (<bit> / #2)}
""")

COUNTERS = _lines("""
    3* PFADD <counter> <elements>
    (PFCOUNT {<counter>} / PFMERGE {<counter>} / GET <counter>)
""")

PLACES = _lines("""
    3* GEOADD <places> [NX / XX] [CH] {<point> <place>}
    (GEOHASH <places> {<place>} / GEOPOS <places> <place> / GEODIST <places> <place> <place> [km])
    !GEOSEARCH <places> (FROMMEMBER <place> / FROMLONLAT <point>) \
        (BYRADIUS <distance> / BYBOX <distance> <distance>) km ASC [COUNT 3] [WITHDIST] [WITHHASH]
    !GEOSEARCHSTORE g3 <places> FROMLONLAT <point> BYRADIUS <distance> km
    !(GEORADIUS <places> <point> / GEORADIUSBYMEMBER <places> <place>) <distance> mi DESC [STORE g2]
""")

# What Redis 7.4, Redis 8.8 and Valkey 9 all have.
FIELD_DEADLINES = _lines("""
    3* !(HEXPIREAT <hash> <far_s> / HPEXPIREAT <hash> <far_ms>) [NX / XX / GT / LT] \
        FIELDS #{<member>}
    !HEXPIRE <hash> 0 [NX / XX] FIELDS #{<member>}
    2* !(HPERSIST / HPEXPIRETIME / HPEXPIRETIME) <hash> FIELDS #{<member>}
    !(COPY h1 h2 REPLACE / RENAME h2 h3)
    !HSCAN <hash> 0 COUNT 1000 NOVALUES
""")

# What Redis 8.8 and Valkey 9 both have.
FIELD_WRITES = _lines("""
    !HGETDEL <hash> FIELDS #{<member>}
    !HGETEX <hash> [PERSIST / PXAT <far_ms> / EXAT <far_s>] FIELDS #{<member>}
    2* !HSETEX <hash> [FNX / FXX] (KEEPTTL / PXAT <far_ms> / ) FIELDS #{<member> <value>}
""")

REDIS_8_FIELDS = _lines("""
    2* HPEXPIREAT <hash> <far_ms> FIELDS #{<member>} [NX / XX / GT / LT]
    2* HGETEX <hash> FIELDS #{<member>} [PERSIST / PXAT <far_ms> / EXAT 5]
    2* HSETEX <hash> [FNX] FIELDS #{<member> <value>} [KEEPTTL / PXAT <far_ms>] [FXX]
    !HSETEX <hash> PXAT 5 FIELDS 1 <member> <value>
    (HPERSIST / HPEXPIRETIME / HGETDEL) <hash> FIELDS #{<member>}
""")

REDIS_8 = _lines("""
    3* !SET <string> <small> [IFEQ <small> / IFNE <small> / IFDEQ <digest> / IFDNE <digest>] \
        [GET] [KEEPTTL / PXAT <far_ms>]
    2* DELEX <string> [IFEQ <small> / IFNE <small> / IFDEQ <digest> / IFDNE <digest>]
    DIGEST <string>
    3* !INCREX <string> [BYINT <int>] [LBOUND <index>] [UBOUND <int>] [SATURATE] \
        [PXAT <far_ms> / EXAT <far_s> / PERSIST / PXAT 5] [ENX]
    2* !INCREX <string> BYFLOAT <decimal> [LBOUND <decimal>] [UBOUND <decimal>] [SATURATE]
    INCREX <string> [BYINT <index>] [SATURATE] [LBOUND <index>] [UBOUND <index>] [PERSIST]
    2* BITOP (DIFF / DIFF1 / ANDOR / ONE) <bits> {<bits>}
    2* SET <bits> <value>
    2* (ZUNIONSTORE / ZINTERSTORE) <zset> 2 <zset> (<zset> / <set>) [WEIGHTS <score> <score>] \
        AGGREGATE COUNT
    (ZUNION / ZINTER) #{<zset>} AGGREGATE COUNT [WITHSCORES]
    3* ZADD <zset> {<score> <member>}
    SADD <set> {<member>}
    !MSETEX #{<string> <value>} [NX / XX] [KEEPTTL]
    (RENAME / RENAMENX) (s1 s2 / z1 s3 / e1 z2)
    COPY (s1 s2 / z1 s3 / e1 z2) [REPLACE]
""")

VALKEY_9 = _lines("""
    3* !SET <string> <small> [IFEQ <small>] [GET] [KEEPTTL / PXAT <far_ms>]
    2* DELIFEQ <string> <small>
    !MSETEX #{<string> <value>} [NX / XX] [KEEPTTL / PXAT <far_ms>]
    4* GEOADD <places> {<point> <place>}
    2* !GEOSEARCH <places> BYPOLYGON <polygon> [ASC / DESC] [COUNT 3 [ANY]] [WITHDIST] [WITHHASH]
    !GEOSEARCHSTORE g3 <places> BYPOLYGON <polygon> [STOREDIST]
    !ZSCAN <places> 0 COUNT 1000 NOSCORES
""")

# Where the servers part ways on commands that they all have.
DISPUTED = _lines("""
    (BITCOUNT <bits> / BITPOS <bits> 1) [<bit_index> / x] [<bit_index>] [BIT / junk]
    !SET <string> <value> [NX / XX] [GET] PXAT 5
    !GETEX <string> (PXAT 5 / EX 0 / EX x)
    !(SCAN 0 / (HSCAN <hash> / SSCAN <set> / ZSCAN <zset>) (0 / <nothing>)) COUNT 1000 \
        [NOVALUES / NOSCORES / TYPE junk]
    !GEOSEARCH <places> FROMMEMBER <place> (ASC ASC ASC / BYRADIUS 1 m)
    !MSETEX (0 / x / 2 / 1) <string> <value> [PXAT <far_ms>]
    !HEXPIREAT <hash> (<far_s> / -1) [NX / XX GT / GT LT / junk] FIELDS (1 / 1 / 2 / 0) <member>
    !HSETEX <hash> [NX / XX / FXX FXX] FIELDS 1 <member> <value>
    4* !(SET <string> <value> / HSET <hash> <member> <value> / GEOADD <places> <point> <place>)
""")

FAMILIES = {
    "strings": STRINGS,
    "keys": KEYS * 2 + STRINGS + LISTS + SETS + HASHES + STREAMS,
    "lists": LISTS,
    "sets": SETS,
    "hashes": HASHES,
    "sorting": SORTING * 4 + LISTS + SETS + SORTED_SETS,
    "sorted sets": SORTED_SETS,
    "bitmaps, counters and places": BITMAPS + COUNTERS * 2 + PLACES,
}
FAMILIES["all"] = [template for family in FAMILIES.values() for template in family]
