"""What newer servers added to CLIENT and ACL, each held to a server that has it."""

import re

import pytest

from tests.support import ReplyError, wait_until

FILTERS = """
name one; not-name one; lib-name py; not-lib-name py; lib-ver 2; db 3; not-db 3; flags P; flags N;
not-flags N; flags Pe; capa r; not-capa r; type pubsub; not-type pubsub; type primary; user default;
not-user default; ip 127.0.0.1; not-ip 127.0.0.1; skipme yes; maxage 1000; idle 1000;
id {one} {two}; not-id {one} {two}; id {one} {two} db 3; name one name two; not-addr x; not-laddr x;
maxage 0; maxage x; idle 0; idle x; flags z; not-flags z; db 99; db x; not-db -1; capa z;
not-capa z; not-id 0; not-type z; not-user z; not-idle 1; name; what ever; skipme perhaps
"""


def outcome(client, *request):
    try:
        return client.execute(*request)
    except ReplyError as error:
        return str(error)


def listings(node):
    with node.client() as one, node.client(db=3) as two, node.client() as asker:
        for name, client in (("one", one), ("two", two), ("asker", asker)):
            client.execute("CLIENT", "SETNAME", name)
        ids = {"one": one.execute("CLIENT", "ID"), "two": two.execute("CLIENT", "ID")}
        one.execute("CLIENT", "SETINFO", "lib-name", "py")
        one.execute("CLIENT", "CAPA", "redirect", "other")
        two.execute("CLIENT", "SETINFO", "lib-ver", "2")
        two.execute("SUBSCRIBE", "news")
        found = {}
        for words in FILTERS.split(";"):
            reply = outcome(asker, "CLIENT", "LIST", *words.format(**ids).split())
            is_error = isinstance(reply, str)
            found[words] = reply if is_error else sorted(re.findall(rb" name=(\w+)", reply))
        found["killed"] = asker.execute("CLIENT", "KILL", "not-name", "one", "db", 3)
        assert not one.is_closed()
        return found


def test_client_filters_match_valkey(start_node):
    assert listings(start_node()) == listings(start_node("valkey-9"))


@pytest.mark.parametrize("server", ["replnode", "redis-7.4"])
def test_maxage_kills_only_older_connections(start_node, server):
    node = start_node(server)
    with node.client() as old:
        old_id = old.execute("CLIENT", "ID")
        wait_until(lambda: b" age=0 " not in old.execute("CLIENT", "INFO"))
        assert node.execute("CLIENT", "KILL", "ID", old_id, "MAXAGE", 1000) == 0
        assert node.execute("CLIENT", "KILL", "ID", old_id, "MAXAGE", 1) == 1


def test_database_rules_match_valkey(start_node):
    rules = ["db=", "db=x", "db=-1", "db=1,,2", "resetdbs", "alldbs", "db=2,1"]
    requests = """PING; GET a; DBSIZE; EVAL return 0; SELECT 3; SELECT 1; SET a 1; MOVE a 0;
        COPY a b DB 0; COPY a b DB 2; COPY a c; SWAPDB 0 1; SWAPDB 1 2; FLUSHALL; FLUSHDB"""

    def outcomes(node):
        with node.client() as client:
            found = [outcome(client, "ACL", "SETUSER", "u", "on", ">p", "+@all", "~*")]
            found += [outcome(client, "ACL", "SETUSER", "u", rule) for rule in rules]
            found.append(client.execute("ACL", "DRYRUN", "u", "SELECT", 0))
            found.append(client.execute("ACL", "LIST")[1].replace(b" sanitize-payload", b""))
            client.execute("AUTH", "u", "p")
            found += [outcome(client, *request.split()) for request in requests.split(";")]
            return [*found, client.execute("ACL", "LOG", 1)[0][:10]]

    assert outcomes(start_node()) == outcomes(start_node("valkey-9"))


@pytest.mark.parametrize("peer", ["redis-8.8", "valkey-9"])
def test_no_command_of_a_newer_server_is_unknown(node, shared_node, peer):
    def names(server):
        return {name.lower() for name in server.execute("COMMAND", "LIST")}

    ours = names(node)
    containers = {name.partition(b"|")[0] for name in ours if b"|" in name}
    lacking = names(shared_node(peer)) - ours
    assert not {n for n in lacking if b"|" not in n or n.partition(b"|")[0] in containers}


@pytest.mark.parametrize("words", ["ARSET a 0 x", "VCARD a", "HOTKEYS GET", "COMMANDLOG LEN slow"])
def test_a_command_that_is_out_of_scope_says_so(node, words):
    with pytest.raises(ReplyError, match="replnode does not support"):
        node.execute(*words.split())
