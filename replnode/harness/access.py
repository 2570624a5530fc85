"""`Access` says how a cluster's servers are reached: where, under which name, and over what."""

import functools
import ssl
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from replnode.harness.backends.process.launcher import shared_launcher
from replnode.harness.backends.process.ports import LOOPBACK


class Certificates:
    """A new authority, and one certificate of its making that serves for both ends of a link."""

    def __init__(self, host: str, parent: Path) -> None:
        import trustme  # slow to import, and few runs need it

        folder = Path(tempfile.mkdtemp(prefix="tls-", dir=parent))
        self.ca_file, self.cert_file, self.key_file = (
            str(folder / name) for name in ("ca.crt", "node.crt", "node.key")
        )
        authority = trustme.CA(organization_name="replnode test run")
        leaf = authority.issue_cert(*dict.fromkeys([host, LOOPBACK, "localhost", "::1"]))
        authority.cert_pem.write_to_path(self.ca_file)
        leaf.cert_chain_pems[0].write_to_path(self.cert_file)
        leaf.private_key_pem.write_to_path(self.key_file)
        self.client_context = ssl.create_default_context(cafile=self.ca_file)
        self.server_context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        for context in (self.client_context, self.server_context):
            context.load_cert_chain(self.cert_file, self.key_file)


@functools.cache
def _certificates(host: str, parent: Path) -> Certificates:
    return Certificates(host, parent)


@dataclass(frozen=True)
class Access:
    """Whatever else it says, the harness itself connects through loopback."""

    host: str = LOOPBACK
    """What applications are told to connect to."""
    listen_on: tuple[str, ...] = (LOOPBACK,)
    tls: bool = False

    @property
    def certificates(self) -> Certificates | None:
        """They are made on first use, and shared by the clusters of this process."""
        return _certificates(self.host, shared_launcher().scratch_dir) if self.tls else None

    @property
    def client_context(self) -> ssl.SSLContext | None:
        return self.certificates.client_context if self.certificates else None

    @property
    def server_context(self) -> ssl.SSLContext | None:
        return self.certificates.server_context if self.certificates else None

    def directives(self) -> dict[str, Any]:
        """What a node or a real Sentinel needs in order to be reached in this way."""
        directives: dict[str, Any] = {}
        if self.listen_on != (LOOPBACK,):
            directives |= {"bind": self.listen_on, "protected-mode": False}
        if certificates := self.certificates:
            directives |= {
                "tls-cert-file": certificates.cert_file,
                "tls-key-file": certificates.key_file,
                "tls-ca-cert-file": certificates.ca_file,
                "tls-auth-clients": "optional",
                "tls-replication": True,
            }
        return directives
