"""The directives about the process, its sockets and who may use them."""

# ruff: noqa: RUF009 (the declaring functions return dataclass fields)

from dataclasses import dataclass

from replnode.config import compound, kinds
from replnode.config.compound import BufferLimit
from replnode.config.directive import (
    FIXED,
    MIB,
    REREAD,
    SENSITIVE,
    Trait,
    choice,
    flag,
    integer,
    long,
    port_number,
    setting,
    size,
    string,
)
from replnode.imitation import SERVERS


@dataclass(init=False, repr=False, eq=False)
class Process:
    """Process"""

    imitate: str = setting(
        kinds.OptionalChoice(list(SERVERS)),
        "",
        "Server whose version, commands, formats and strictness the node takes on.",
        traits=FIXED | Trait.EXTENSION,
    )
    daemonize: bool = flag("no", "Detach and run in the background.", traits=FIXED)
    pidfile: str = string("", "File that holds the process id while the node runs.", traits=FIXED)
    logfile: str = string("", "File to log to; empty for standard output.", traits=FIXED)
    loglevel: str = choice("notice", "debug verbose notice warning nothing", "Least level logged.")
    hide_user_data_from_log: bool = flag(
        "no", "Leave the names of keys, clients and users out of the log."
    )
    databases: int = integer(16, "Number of databases.", 1, traits=FIXED)
    hz: int = setting(kinds.Frequency(1, 500), "10", "Rounds of housekeeping a second.")
    shutdown_timeout: int = integer(10, "Seconds that a shutdown waits for lagging replicas.")
    shutdown_on_sigint: str = setting(
        compound.ShutdownOptions(), "default", "SHUTDOWN options for SIGINT."
    )
    shutdown_on_sigterm: str = setting(
        compound.ShutdownOptions(), "default", "SHUTDOWN options for SIGTERM."
    )
    slowlog_log_slower_than: int = long(
        10000, "Microseconds from which a command enters SLOWLOG; -1 for never.", -1
    )
    slowlog_max_len: int = long(128, "Entries that SLOWLOG keeps.")
    busy_reply_threshold: int = long(
        5000,
        "Milliseconds that a script runs before other clients get BUSY.",
        alias="lua-time-limit",
    )
    lua_memory_limit: int = size(
        "512mb", "Most memory that each Lua interpreter may hold.", MIB, traits=Trait.EXTENSION
    )
    cluster_enabled: bool = setting(
        kinds.Unsupported("replnode has no cluster mode"),
        "no",
        "Must stay off: there is no cluster mode.",
        traits=FIXED,
    )


@dataclass(init=False, repr=False, eq=False)
class Network:
    """Network and limits"""

    bind: list[str] = setting(
        compound.Addresses(),
        "127.0.0.1 -::1",
        "Addresses to listen on. `*` and `::*` mean all; a leading `-` makes one optional.",
    )
    port: int = port_number(6379, "TCP port; 0 for none.")
    unixsocket: str = string("", "Path of a Unix socket to listen on.", traits=FIXED)
    unixsocketperm: int = setting(
        kinds.Octal(0, 0o777), "0", "Mode of that socket; 0 leaves it to the umask.", traits=FIXED
    )
    tcp_backlog: int = integer(
        511, "Length of the queue of connections not yet accepted.", traits=FIXED
    )
    tcp_keepalive: int = integer(300, "Idle seconds before TCP probes a peer; 0 for never.")
    timeout: int = integer(0, "Idle seconds before a client is closed; 0 for never.")
    maxclients: int = integer(10000, "Most clients at once.", 1, 2**32 - 1)
    proto_max_bulk_len: int = size("512mb", "Longest argument or string value.", MIB)
    client_query_buffer_limit: int = size("1gb", "Most unprocessed input for one client.", MIB)
    client_output_buffer_limit: dict[str, BufferLimit] = setting(
        compound.BufferLimits(),
        "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60",
        "Unsent output at which a client is closed: at once (hard), or after some seconds (soft).",
    )


@dataclass(init=False, repr=False, eq=False)
class Access:
    """Access"""

    requirepass: str = setting(
        kinds.Text(binary=True), "", "Password of the default user.", traits=SENSITIVE
    )
    aclfile: str = string(
        "", "File of `user` lines, for start-up, ACL LOAD and ACL SAVE.", traits=FIXED
    )
    acllog_max_len: int = long(128, "Entries that ACL LOG keeps.")
    acl_pubsub_default: str = choice(
        "resetchannels", "allchannels resetchannels", "Channels that a new user starts with."
    )
    protected_mode: bool = flag(
        "yes", "Serve only local clients while the default user has no password."
    )
    enable_protected_configs: str = choice(
        "no", "no yes local", "Who may CONFIG SET a protected directive.", traits=FIXED
    )
    enable_debug_command: str = choice("no", "no yes local", "Who may run DEBUG.", traits=FIXED)
    start_with_clients_held: bool = flag(
        "no",
        "Start as after DEBUG FAULT CLIENT * BLACKHOLE, so that no request escapes a fault.",
        traits=FIXED | Trait.EXTENSION,
    )


@dataclass(init=False, repr=False, eq=False)
class Tls:
    """TLS"""

    tls_port: int = port_number(0, "TLS port; 0 for none.")
    tls_replication: bool = flag("no", "Reach the master over TLS.")
    tls_auth_clients: str = choice("yes", "no yes optional", "Whether clients need a certificate.")
    tls_cert_file: str = string("", "The node's certificate (PEM).", traits=REREAD)
    tls_key_file: str = string("", "Its private key (PEM).", traits=REREAD)
    tls_key_file_pass: str = string("", "Passphrase of that key.", traits=SENSITIVE)
    tls_client_cert_file: str = string(
        "", "Certificate for outgoing links, if it differs.", traits=REREAD
    )
    tls_client_key_file: str = string("", "Its private key (PEM).", traits=REREAD)
    tls_client_key_file_pass: str = string("", "Passphrase of that key.", traits=SENSITIVE)
    tls_ca_cert_file: str = string("", "Authorities that peers are checked against.", traits=REREAD)
    tls_ca_cert_dir: str = string("", "A folder of such authorities.", traits=REREAD)
    tls_dh_params_file: str = string("", "Diffie-Hellman parameters (PEM).", traits=REREAD)
    tls_protocols: str = string("", 'Versions allowed, such as `"TLSv1.2 TLSv1.3"`.')
    tls_ciphers: str = string("", "OpenSSL cipher list for TLS 1.2.")
    tls_prefer_server_ciphers: bool = flag("no", "Use the node's order of ciphers.")
