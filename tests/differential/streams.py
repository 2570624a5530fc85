"""What the differential test of streams sends, and how it makes the answers comparable.

The lines are in the language of `grammar`, and `N*` makes one N times as likely. No line depends
on how fast it runs: a least idle time is nothing or an hour, and the ids of the stream `ahead` lie
so far in the future that `*` only counts up.
"""

import re

from tests.differential.vocabulary import FAR_MS

KEYS = ("x1", "x2", "x3", "x4", "ahead")
SETUP = [
    *(["XGROUP", "CREATE", key, "g", 0, "MKSTREAM"] for key in ("x1", "x2", "x4", "ahead")),
    ["XADD", "ahead", FAR_MS, "f", "v"],
]
_AHEAD = "(" + " / ".join(f"{FAR_MS}-{sequence}" for sequence in range(6)) + ")"


def _lines(text):
    lines = (re.fullmatch(r"(?:(\d+)\* )?(.*)", line.strip()) for line in text.strip().split("\n"))
    return [line[2] for line in lines for _ in range(int(line[1] or 1))]


CLASSIC = _lines("""
    16* XADD <stream> <new_id> (a <value> / a <value> / {<member> <value>})
    2* XADD <stream> [NOMKSTREAM] (MAXLEN [~ / =] (4 / 12) / MINID [~] <id>) [LIMIT 5] <new_id> a b
    XTRIM <stream> (MAXLEN [~ / =] (0 / 3 / 8) / MINID [~] <id>) [LIMIT <count>]
    2* XDEL <stream> {<id>}
    !XSETID (<stream> <id> / x4 <id> ENTRIESADDED 300) [MAXDELETEDID <id>]
    (XLEN <stream> / XRANGE <stream> (- / <id>) (+ / <id>) [COUNT <count>])
    XREVRANGE <stream> (+ / <id>) (- / <id>) [COUNT <count>]
    !XREAD [COUNT <count>] STREAMS (<stream> (<id> / $) / x1 x2 <id> 0)
    2* XGROUP CREATE <stream> <group> (0 / $ / <id>) [MKSTREAM] [ENTRIESREAD (-1 / 0)]
    XGROUP SETID <stream> <group> (0 / $ / <id>) [ENTRIESREAD (-1 / 0)]
    XGROUP ((CREATECONSUMER / DELCONSUMER) <stream> <group> <consumer> / DESTROY <stream> h)
    6* XREADGROUP GROUP <group> <consumer> [COUNT <count>] [NOACK] STREAMS <stream> >
    2* XREADGROUP GROUP g (<consumer> / cy) COUNT 2 STREAMS (<stream> (0 / <id>) / x1 x2 > (> / 0))
    3* XACK <stream> <group> {<id>}
    2* XPENDING <stream> <group> [- + 9 / <id> + <count> <consumer>]
    !XPENDING <stream> g IDLE 3600000 - + 9
    2* !XCLAIM <stream> <group> (<consumer> / di) (0 / 0 / 3600000) {<id>} [FORCE] [JUSTID] \
        [RETRYCOUNT (0 / 70) / TIME (5 / 7000)] [LASTID <id>]
    !XCLAIM <stream> g ann (0 / soon) <id> (FORCE / TIME / IDLE long / LASTID bad / junk)
    2* !XAUTOCLAIM <stream> <group> (<consumer> / ed) (0 / 3600000) (- / <id>) [COUNT <count>] \
        [JUSTID]
    4* XINFO (GROUPS <stream> / CONSUMERS <stream> <group> / STREAM <stream> [FULL [COUNT <count>]])
    !COPY <stream> x3 REPLACE
""")
# Servers answer these differently. Redis 8 lets no group have read more than was ever added.
DISPUTED = _lines("""
    XGROUP (CREATE / SETID) <stream> <group> <id> ENTRIESREAD (3 / 200)
    XSETID <stream> <id> [ENTRIESADDED (300 / 5)] [MAXDELETEDID <id>]
    XREAD [COUNT <count>] [NOACK] STREAMS (x1 x2 0 / x1 0)
""")
# Valkey finds no last entry once the newest is deleted, so only `ahead` is asked for everywhere.
LAST_ENTRY = _lines("""
    !XREAD [COUNT <count>] STREAMS (ahead + / ahead x2 + $ / none +)
    !XREADGROUP GROUP g ann STREAMS x1 (> / +)
""")
REDIS_8 = _lines("""
    2* XDELEX <stream> [KEEPREF / DELREF / ACKED] (KEEPREF / DELREF / ACKED / ) IDS #{<id>}
    3* XACKDEL <stream> <group> (KEEPREF / DELREF / ACKED / ) IDS #{<id>} [ACKED]
    2* XTRIM <stream> (MAXLEN [~] (0 / 3 / 8) / MINID [~] <id>) (KEEPREF / DELREF / ACKED / ACKED)
    2* XADD <stream> (KEEPREF / DELREF / ACKED) [MAXLEN 6 / MINID <id> / MAXLEN ~ 2 LIMIT 7] \
        <new_id> a <value>
    3* !XREADGROUP GROUP <group> <consumer> [COUNT <count>] CLAIM (0 / 0 / 3600000 / -1 / x) \
        [NOACK] STREAMS (<stream> (> / > / 0) / x1 x2 (> / 0) >)
    !XREAD CLAIM 0 STREAMS x1 0
""")
# These have no form that older replicas understand.
REDIS_8_ONLY = _lines(f"""
    4* XNACK <stream> <group> (SILENT / FAIL / FATAL) IDS #{{<id>}} [RETRYCOUNT <count>] [FORCE]
    4* !XADD ahead (IDMP <consumer> <member> / IDMPAUTO <consumer>) [MAXLEN 3] * \
        (a 1 b 2 / b 2 a 1 / a <count>)
    !XADD ahead (IDMP ann a 5 / IDMP ann a IDMPAUTO ann *) a 1
    !XADD ahead (IDMPAUTO <member> / IDMP <member> a) * a 1
    XIDMPRECORD ahead <consumer> <member> {_AHEAD}
    XCFGSET (ahead / <stream>) [IDMP-MAXSIZE <count>] [IDMP-DURATION (100 / 500 / 86401)]
    2* XINFO STREAM ahead [FULL]
""")

_ID = re.compile(rb"\$\d+-\d+")
_CLOCK_READINGS = {b"$idle", b"$inactive", b"$seen-time", b"$active-time"}
_UNUSED = {
    b"$idmp-duration": b":100",
    b"$idmp-maxsize": b":100",
    b"$nacked-count": b":0",
    **dict.fromkeys([b"$pids-tracked", b"$iids-tracked", b"$iids-added"], b":0"),
    b"$iids-duplicates": b":0",
}


def comparable(reply, drop_unused=False):
    """A Witness's reply without its times, and perhaps without the fields that say nothing."""
    if not isinstance(reply, list):
        return reply
    items = [comparable(item, drop_unused) for item in reply]
    is_delivery = len(items) in (4, 5) and _is_id(items[1]) and items[-2][:1] == b":"
    for at, item in enumerate(reply):
        name = reply[at - 1] if at % 2 == 0 and isinstance(reply[at - 1], bytes) else None
        is_time = name in _CLOCK_READINGS or (is_delivery and at == len(items) - 2)
        if (is_time and item != b":-1") or name == b"$radix-tree-nodes":
            items[at] = b":any"
        elif drop_unused and name in _UNUSED and item == _UNUSED[name]:
            items[at - 1] = items[at] = None
    return [item for item in items if item is not None]


def _is_id(item):
    return isinstance(item, bytes) and _ID.fullmatch(item)
