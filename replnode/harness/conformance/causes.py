"""Reports each of a client's bugs once.

A client that cannot reconnect fails every scenario with a cut in it, and one that misreads sorted
sets fails every RDB version. The first row to meet a cause stays FAILED. The later ones are not
judged, and name that row.
"""

from dataclasses import replace

from replnode.harness.conformance.scenarios.scenario import Scenario
from replnode.harness.conformance.verdicts import Result, Verdict


class Causes:
    def __init__(self) -> None:
        self._rows: dict[str, str] = {}  # from a cause, or a failed scenario, to the row for it

    def sift(self, scenario: Scenario, result: Result) -> Result:
        """Call it in the order of the scenarios, in which each follows those that it builds on."""
        if result.verdict is not Verdict.FAILED:
            return result
        rows = self._rows
        known = [name for name in (*scenario.bases, result.cause) if name in rows]
        if known:
            rows[scenario.name] = row = rows[known[0]]
            reason = f"it needs {row} to pass first; here {result.reason}"
            return replace(result, verdict=Verdict.NOT_JUDGED, reason=reason)
        if result.failed_parts:
            return self._sift_parts(result)
        rows[scenario.name] = rows[result.cause] = scenario.name
        return result

    def _sift_parts(self, result: Result) -> Result:
        new = [part for part in result.failed_parts if part.scenario not in self._rows]
        if not new:
            rows = dict.fromkeys(self._rows[part.scenario] for part in result.failed_parts)
            reason = f"it needs {' and '.join(rows)} to pass first; the rest of it is right"
            return replace(result, verdict=Verdict.NOT_JUDGED, reason=reason)
        self._rows.update(dict.fromkeys((part.scenario for part in new), result.scenario))
        reason = "; ".join(f"with {part.scenario} alone, {part.reason}" for part in new)
        return replace(
            new[0], scenario=result.scenario, reason=reason, duration_s=result.duration_s
        )
