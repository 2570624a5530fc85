"""What a test can say about one connection of the application."""

import pytest

from replnode.resp.encoder import encode_command


def send_together(client, *commands):
    client.send_raw(b"".join(encode_command(command.encode().split()) for command in commands))


def assert_silent(client):
    __tracebackhide__ = True
    with pytest.raises(TimeoutError):
        client.read(timeout=0.05)


def assert_closed(client):
    __tracebackhide__ = True
    with pytest.raises(ConnectionError):
        client.read()
