"""What we save, we can load: any user that ACL SETUSER accepts survives a restart unchanged."""

import random

import pytest

PIECES = [
    b"(",
    b")",
    b")",
    b"a",
    b"*",
    b"\\",
    b'"',
    b"'",
    b"#",
    b"|",
    b"\xff",
    b"\x85",
    b"\x1c",
    b"~",
]


def random_rule(rng):
    odd = b"".join(rng.choices(PIECES, k=rng.randrange(4)))
    return rng.choice(
        [
            *(start + odd for start in (b"~", b"~", b"%R~", b"%W~", b"&", b"+select|", b"+get|")),
            *(
                b"+@read",
                b"-@write",
                b"db=2,1",
                b"resetdbs",
                b"+@all",
                b"-config|set",
                b"+config",
                b"allchannels",
            ),
        ]
    )


def random_user(rng):
    rules = rng.sample([b"on", b"nopass", b">a b", b">)", b"skip-sanitize-payload"], 2)
    rules += [random_rule(rng) for _ in range(rng.randrange(4))]
    for _ in range(rng.randrange(3)):
        rules.append(b"(%b)" % b" ".join(random_rule(rng) for _ in range(rng.randrange(4))))
    return b"".join(rng.choices(PIECES, k=rng.randint(1, 4))), *rules


def users(node):
    return {name: node.execute("ACL", "GETUSER", name) for name in node.execute("ACL", "USERS")}


@pytest.fixture
def acl_file(tmp_path):
    (path := tmp_path / "users.acl").touch()
    return path


@pytest.mark.parametrize("channels", ["allchannels", "resetchannels"])
@pytest.mark.parametrize("save", ["ACL SAVE", "CONFIG REWRITE"])
def test_random_users_survive(start_node, acl_file, tmp_path, save, channels):
    node = start_node(aclfile=acl_file if save == "ACL SAVE" else None, acl_pubsub_default=channels)
    rng = random.Random(save + channels)
    requests = [("ACL", "SETUSER", *random_user(rng)) for _ in range(400)]
    with node.client() as client:
        client.pipeline([*requests, ("ACL", "SETUSER", "u", "(~f(x) +get)")], raise_errors=False)
    before = users(node)
    assert len(before) > 100
    node.execute(*save.split())
    lines = node.config_file.read_text().splitlines()
    (tmp_path / "saved.conf").write_text(
        "\n".join(x for x in lines if x.startswith(("user", "acl")))
    )
    assert users(start_node(include=tmp_path / "saved.conf")) == before


def test_a_line_that_redis_can_read_means_what_it_means_there(start_node, acl_file):
    acl_file.write_text("user u on (~a +get) ~f(x) +set\n")
    ours, theirs = (start_node(server, aclfile=acl_file) for server in ("replnode", "redis-7.2"))
    assert users(ours) == users(theirs)


def test_a_saved_line_can_be_edited(start_node, acl_file):
    acl_file.write_text("user u on >word (~f(x) resetchannels -@all +get) +set\n")
    assert start_node(aclfile=acl_file).execute("ACL", "DRYRUN", "u", "GET", "f(x)") == b"OK"
