"""The bounds on what a node buffers for one client, in both directions."""

import time

from replnode import log
from replnode.commands.admin.clients import client_type, describe
from replnode.engine.core import UNAUTHENTICATED_BYTES, Engine
from replnode.engine.session import Session


class ClientLimits:
    """Each check logs and counts a breach, and returns the reason to close the connection."""

    __slots__ = ("_engine", "over_soft_limit_since_s")

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.over_soft_limit_since_s: float | None = None

    def check_output(self, session: Session, size: int) -> str | None:
        limit = self._engine.config.client_output_buffer_limit[client_type(session)]
        too_much = size > UNAUTHENTICATED_BYTES and self._is_stranger(session)
        over = "hard" if too_much or 0 < limit.hard_bytes <= size else None
        if not 0 < limit.soft_bytes <= size:
            self.over_soft_limit_since_s = None
        elif self.over_soft_limit_since_s is None:
            self.over_soft_limit_since_s = time.monotonic()
        elif time.monotonic() - self.over_soft_limit_since_s > limit.soft_seconds:
            over = over or "soft"
        if not over:
            return None
        log.warning(
            f"Client {describe(session)} scheduled to be closed ASAP for overcoming of "
            "output buffer limits."
        )
        self._engine.stats.counts["client_output_buffer_limit_disconnections"] += 1
        return f"its output passed the {over} client-output-buffer-limit"

    def check_input(self, session: Session, size: int) -> str | None:
        if session.transaction is not None:
            size += session.transaction.size_bytes
        limit = self._engine.config.client_query_buffer_limit
        if size <= (UNAUTHENTICATED_BYTES if self._is_stranger(session) else limit):
            return None
        log.warning(f"Closing client that reached max query buffer length: {describe(session)}")
        self._engine.stats.counts["client_query_buffer_limit_disconnections"] += 1
        return "its input passed client-query-buffer-limit"

    def _is_stranger(self, session: Session) -> bool:
        return not session.authenticated and self._engine.accounts.needs_password()
