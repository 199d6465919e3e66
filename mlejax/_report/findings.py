"""The report of `check`."""

import dataclasses
import textwrap
from typing import Literal

Verdict = Literal["passed", "failed", "note", "skipped"]


@dataclasses.dataclass(frozen=True)
class CheckFinding:
    """The result of one test of a density.

    Attributes:
        test: ``"constraints"``, ``"support"``, ``"values"``, ``"gradients"``, ``"autodiff"``,
            ``"effect"``, ``"mass"``, ``"tails"`` or ``"sampler"``.
        verdict: ``"passed"``, ``"failed"``, ``"skipped"``, or ``"note"`` for what is worth
            knowing and is no fault.
        message: What was found, and what to do about it.
        rows: The positions of the rows concerned.
        parameters: The names of the parameters concerned.
    """

    test: str
    verdict: Verdict
    message: str
    rows: tuple[int, ...] = ()
    parameters: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, repr=False)
class CheckReport:
    """What `check` found. It prints as a table, and ``report["mass"]`` is one test's finding."""

    findings: tuple[CheckFinding, ...]

    @property
    def failures(self) -> tuple[CheckFinding, ...]:
        """The findings whose verdict is ``"failed"``."""
        return tuple(finding for finding in self.findings if finding.verdict == "failed")

    @property
    def ok(self) -> bool:
        """Whether no test failed. It is also the report's truth value."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __getitem__(self, test: str) -> CheckFinding:
        return {finding.test: finding for finding in self.findings}[test]

    def __repr__(self) -> str:
        count = len(self.failures)
        lines = [f"Density check: {count or 'no'} fault{'s' * (count != 1)} found"]
        for finding in self.findings:
            verdict = "FAILED" if finding.verdict == "failed" else finding.verdict
            lead = f"  {verdict:8} {finding.test:12} "
            indents = {"initial_indent": lead, "subsequent_indent": " " * len(lead)}
            lines.append(textwrap.fill(finding.message, 96, **indents))  # type: ignore[arg-type]
        return "\n".join(lines)
