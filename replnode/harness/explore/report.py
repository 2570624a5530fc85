"""The result of an exploration, and how it reads: a grid, one story, and how to replay it."""

import textwrap
from collections import Counter
from collections.abc import Callable, Sequence

from replnode.harness.explore.cases import CLEAN, MASTER_FAULTS, Case, Verdict
from replnode.harness.explore.trace import Sent, Trace
from replnode.output import printable_lines

_REQUEST_CHARS = 30
_WHOLE_GRID_ROWS = 40
_NAMES_SHOWN = 8
_CELLS = {"passed": "ok", "failed": "FAIL", "hung": "HANG", "not reached": "?"}
_TOLD: dict[Verdict, str] = {
    "failed": "failed",
    "hung": "hung",
    "not reached": "did not reach the fault",
}
_LEGEND = {
    "ok*": "the run ended in an error, and the check accepted that",
    "HANG": "the run or the check did not end in time",
    "FAIL+": "passed alone, and failed with a further fault",
    "?": "the fault found nothing to act on",
    "-": "the request went to a replica",
}


class Report:
    """A report holds what `cluster.explore` found. `str()` gives the grid of requests by faults."""

    def __init__(self, faults: Sequence[str], replay: Callable[[str], str]) -> None:
        self.cases: list[Case] = []
        """This lists every case that was run, those with fewer faults first.

        Clean runs are not among them.
        """
        self.failures: list[Case] = []
        """These are the cases that failed or hung, or else the clean run if that left nothing to
        explore."""
        self.notes: list[str] = []
        """These sentences say what limits the verdicts, such as faults that this cluster cannot
        take."""
        self._faults, self._replay = faults, replay
        self._clean = Trace()

    def __repr__(self) -> str:
        return f"<Report: {len(self.cases)} cases, {len(self.failures)} failures>"

    def __str__(self) -> str:
        first = self.failures[0] if self.failures else None
        if first and first.name == CLEAN:
            parts = [first.reason, textwrap.indent(first.story, "  ")]
        else:
            parts = [self._headline(), self._grid(), "\n".join(self.notes)]
            parts += self._first_failure(first) if first else []
        return printable_lines("\n\n".join(filter(None, parts)))

    def _headline(self) -> str:
        counts, total = Counter(case.verdict for case in self.cases), len(self.cases)
        if counts["passed"] == total:
            return "The one case passed." if total == 1 else f"All {total} cases passed."
        told = [f"{counts[verdict]} {words}" for verdict, words in _TOLD.items() if counts[verdict]]
        return f"Of {total} case{'s' * (total != 1)}, {' and '.join(told)}."

    def _grid(self) -> str:
        cells = self._cells()
        rows = [self._row(sent, cells) for sent in self._clean.sent]
        return _table(self._clean.sent, self._faults, rows)

    def _cells(self) -> dict[str, str]:
        cells = {}
        for case in self.cases:
            first, _, further = case.name.partition("+")
            if not further:
                has_raised = case.outcome is not None and case.outcome.error is not None
                cells[first] = _CELLS[case.verdict] + "*" * (
                    has_raised and case.verdict == "passed"
                )
            elif case.verdict in ("failed", "hung"):
                cells[first] = "FAIL+"
            else:
                cells.setdefault(first, _CELLS[case.verdict])
        return cells

    def _row(self, sent: Sent, cells: dict[str, str]) -> list[str]:
        return [
            cells.get(
                f"{sent.number}:{fault}", "-" * (fault in MASTER_FAULTS and not sent.to_master)
            )
            for fault in self._faults
        ]

    def _first_failure(self, first: Case) -> list[str]:
        others = [case.name for case in self.failures[1:] if "+" in case.name]
        more = f" and {len(others) - _NAMES_SHOWN} more" * (len(others) > _NAMES_SHOWN)
        listing = f"With further faults, these fail too: {', '.join(others[:_NAMES_SHOWN])}{more}."
        return [
            f"The {'first ' * (len(self.failures) > 1)}failure is {first.name}:",
            textwrap.indent(first.story, "  "),
            textwrap.fill(listing, 100, break_on_hyphens=False) if others else "",
            f"Replay it with {self._replay(first.name)}",
        ]


class ExplorationError(AssertionError):
    """`cluster.explore` found a failure. The message is the text of `report`."""

    def __init__(self, report: Report) -> None:
        super().__init__(str(report))
        self.report = report
        """This is the `Report`, as `explore` would have returned it."""


def _table(requests: list[Sent], faults: Sequence[str], rows: list[list[str]]) -> str:
    pairs = list(zip(requests, rows, strict=True))
    if len(pairs) > _WHOLE_GRID_ROWS:
        bad = [pair for pair in pairs if any(cell[:1].isupper() for cell in pair[1])]
        pairs = (bad or [pair for pair in pairs if any(pair[1])])[:_WHOLE_GRID_ROWS]
    digits = len(str(len(requests)))
    table = [[f"{'':{digits}}  request", *faults]]
    table += [[f"{s.number:>{digits}}  {s.shown(_REQUEST_CHARS)}", *row] for s, row in pairs]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    if left_out := len(requests) - len(pairs):
        lines.append(f"{'':{digits}}  ({left_out} more)")
    used = {cell for _, row in pairs for cell in row}
    legend = [f"{cell:<6}{meaning}" for cell, meaning in _LEGEND.items() if cell in used]
    return textwrap.indent("\n".join([*lines, *[""] * bool(legend), *legend]), "  ")
