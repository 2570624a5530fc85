"""The syntax of the commands that hold no data: connections, scripts, messages and the server."""

_TYPE = "(NORMAL | MASTER | PRIMARY@valkey | SLAVE | REPLICA | PUBSUB)"
_VALKEY_FILTERS = f"""[NAME@valkey name] [IDLE@valkey seconds] [FLAGS@valkey flags]
    [LIB-NAME@valkey name] [LIB-VER@valkey version] [DB@valkey db] [CAPA@valkey letters]
    [IP@valkey ip] [NOT-TYPE@valkey {_TYPE}] [NOT-ID@valkey id:int...] [NOT-USER@valkey username]
    [NOT-ADDR@valkey address] [NOT-LADDR@valkey address] [NOT-NAME@valkey name]
    [NOT-FLAGS@valkey flags] [NOT-LIB-NAME@valkey name] [NOT-LIB-VER@valkey version]
    [NOT-DB@valkey db] [NOT-CAPA@valkey letters] [NOT-IP@valkey ip]"""

SYNTAX = f"""
quit reset time client|getname client|id client|info client|unpause
ping: [message]
echo: message
select: db
auth: [username] password
hello: [protocol:int [AUTH username password] [SETNAME name]]
client|setname: name
client|setinfo: LIB-NAME name | LIB-VER version
client|capa@valkey: capability...
client|no-evict client|no-touch: ON | OFF
client|reply: ON | OFF | SKIP
client|pause: milliseconds [WRITE | ALL]
client|unblock: id:int [TIMEOUT | ERROR]
client|list: [TYPE {_TYPE}] [ID id:int...] [USER@valkey username] [ADDR@valkey address]
    [LADDR@valkey address] [SKIPME@valkey (YES | NO)] [MAXAGE@valkey seconds] {_VALKEY_FILTERS}
client|kill: address | [ID id:int...] [TYPE {_TYPE}] [USER username] [ADDR address]
    [LADDR address] [SKIPME (YES | NO)] [MAXAGE@7.4+valkey seconds] {_VALKEY_FILTERS}

discard exec multi unwatch
watch: key...

publish spublish: channel message
subscribe ssubscribe: channel...
unsubscribe sunsubscribe pubsub|numsub pubsub|shardnumsub: [channel...]
psubscribe: pattern...
punsubscribe: [pattern...]
pubsub|channels pubsub|shardchannels: [pattern]
pubsub|numpat

eval eval_ro: script numkeys [key...] [argument...]
evalsha evalsha_ro: digest numkeys [key...] [argument...]
fcall fcall_ro: function numkeys [key...] [argument...]
script|kill function|dump function|kill function|stats
script|load: script
script|show@valkey: digest
script|exists: digest...
script|debug: YES | SYNC | NO
script|flush function|flush: [ASYNC | SYNC]
function|load: [REPLACE] code
function|delete: library
function|list: [LIBRARYNAME pattern:str] [WITHCODE]
function|restore: payload [FLUSH | APPEND | REPLACE]

acl|list acl|load acl|save acl|users acl|whoami
acl|cat: [category]
acl|getuser: username
acl|setuser: username [rule...]
acl|deluser: username...
acl|dryrun: username command [argument...]
acl|genpass: [bits:int]
acl|log: [count | RESET]

role sync bgrewriteaof lastsave save
replicaof slaveof: host port | NO ONE
psync: replication-id offset
replconf: [option value]...
failover: [TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]
wait: replicas:int milliseconds
waitaof: local:int replicas:int milliseconds
bgsave: [SCHEDULE]
shutdown: [NOSAVE | SAVE] [NOW] [FORCE] [SAFE@valkey] [FAILOVER@valkey] [ABORT]

monitor command command|count config|resetstat config|rewrite slowlog|len slowlog|reset
latency|doctor latency|latest memory|doctor memory|purge memory|stats module|list
info: [section...]
debug: subcommand [argument...]
config|get: directive...
config|set: (directive value)...
command|docs command|info latency|histogram: [command...]
command|getkeys command|getkeysandflags: command [argument...]
command|list: [FILTERBY (MODULE name | ACLCAT category | PATTERN pattern)]
slowlog|get: [count]
latency|graph latency|history: event
latency|reset: [event...]
"""

# These are refused whatever their arguments, so only the servers that have them are of interest.
REFUSED = """
asking cluster readonly readwrite lolwut memory|malloc-stats module|load module|loadex module|unload
client|caching client|getredir client|tracking client|trackinginfo
client|import-source@valkey clusterscan@valkey commandlog@valkey hotkeys@8.6 trimslots@8.6
vadd@8.6 vcard@8.6 vdim@8.6 vemb@8.6 vgetattr@8.6 vinfo@8.6 vismember@8.6 vlinks@8.6
vrandmember@8.6 vrange@8.6 vrem@8.6 vsetattr@8.6 vsim@8.6
arcount@8.8 ardel@8.8 ardelrange@8.8 arget@8.8 argetrange@8.8 argrep@8.8 arinfo@8.8 arinsert@8.8
arlastitems@8.8 arlen@8.8 armget@8.8 armset@8.8 arnext@8.8 arop@8.8 arring@8.8 arscan@8.8
arseek@8.8 arset@8.8
"""
