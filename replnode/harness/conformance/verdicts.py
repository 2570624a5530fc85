"""The ways in which a scenario can end."""

import enum
from dataclasses import dataclass


class Verdict(enum.Enum):
    PASSED = "passed"
    FAILED = "FAILED"
    NOT_JUDGED = "not judged"
    UNSUPPORTED = "unsupported"


class Failed(Exception):
    """The client would lose data, stall or be dropped against a real master.

    The message completes the sentence "The client ...". A fault that many scenarios run into has a
    `cause`, which is the same in all of them.
    """

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


class NotJudged(Exception):
    """There is no evidence either way; the message says what is missing."""


@dataclass(frozen=True, slots=True)
class Result:
    scenario: str
    verdict: Verdict
    reason: str  # for a pass, what it was judged from
    duration_s: float = 0.0
    transcript: str = ""
    client_output: str = ""
    notes: tuple[str, ...] = ()  # each completes the sentence "The client ..."
    cause: str = ""  # of a failure
    failed_parts: tuple["Result", ...] = ()  # those that also fail when they are played alone
