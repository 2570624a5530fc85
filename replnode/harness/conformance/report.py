"""Shows results as a table, and as JUnit XML, where what was not judged is skipped, not passed.

All text passes through `printable` here, since most of it comes from the client.
"""

import textwrap
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from replnode.harness.conformance.verdicts import Result, Verdict
from replnode.harness.errors import HarnessError
from replnode.output import printable, printable_lines


def row(name: str, verdict: str, reason: str) -> str:
    return f"{name:<26}{verdict:<13}{printable(reason)}"


def remark(result: Result) -> str:
    """The reason for the verdict, and then any notes."""
    return result.reason + "".join(f"; note: it {note}" for note in result.notes)


def evidence(result: Result) -> str:
    sections = {"transcript": result.transcript, "the client's output": result.client_output}
    return "\n".join(
        f"{title}:\n"
        + textwrap.indent(printable_lines(text.rstrip().replace("\r\n", "\n")).expandtabs(), "  ")
        for title, text in sections.items()
        if text.strip()
    )


def summary(results: Sequence[Result]) -> str:
    counts = Counter(result.verdict for result in results)
    return ", ".join(f"{counts[verdict]} {verdict.value.lower()}" for verdict in Verdict)


def junit_xml(results: Sequence[Result], command: str = "conform") -> bytes:
    counts = Counter(result.verdict for result in results)
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        root,
        "testsuite",
        name=f"replnode {command}",
        tests=str(len(results)),
        failures=str(counts[Verdict.FAILED]),
        errors="0",
        skipped=str(counts[Verdict.NOT_JUDGED] + counts[Verdict.UNSUPPORTED]),
        time=f"{sum(result.duration_s for result in results):.3f}",
    )
    for result in results:
        names = {"classname": f"replnode.{command}", "name": result.scenario}
        case = ElementTree.SubElement(suite, "testcase", names, time=f"{result.duration_s:.3f}")
        reason = printable(remark(result))
        if result.verdict is Verdict.FAILED:
            ElementTree.SubElement(case, "failure", message=reason).text = evidence(result)
        elif result.verdict is Verdict.PASSED:
            ElementTree.SubElement(case, "system-out").text = f"judged from: {reason}"
        else:
            ElementTree.SubElement(case, "skipped", message=f"{result.verdict.value}: {reason}")
    ElementTree.indent(root)
    document: bytes = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
    return document + b"\n"


def write_junit(path: Path | None, document: bytes) -> None:
    try:
        if path is not None:
            path.write_bytes(document)
    except OSError as error:
        raise HarnessError(f"cannot write {path}: {error.strerror}") from None
