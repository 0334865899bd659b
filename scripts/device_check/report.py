"""The results so far, as JSON and as Markdown."""

import dataclasses
import json
from pathlib import Path

from .workers import Row

FORMAT = 1


@dataclasses.dataclass
class Report:
    folder: Path
    machine: dict
    rows: list[Row]

    def status(self) -> int:
        """A timing counts only if its two sides disagree."""
        answers = {row.status for row in self.rows if row.part != "timings"}
        if "failed" in answers or any(row.status == "wrong" for row in self.rows):
            return 1
        return 0 if answers <= {"right"} else 2

    def verdict(self) -> str:
        return (
            "Every answer that was asked for is right.",
            "Some answers are WRONG, or raised an error.",
            "No answer is wrong so far, but some have not been reached.",
        )[self.status()]

    def write(self) -> None:
        rows = list(map(dataclasses.asdict, self.rows))
        whole = {"format": FORMAT, "passed": self.status() == 0, "machine": self.machine, "rows": rows}
        self._replace("device.json", json.dumps(whole, indent=1))
        self._replace("device.md", "\n".join(self._markdown()))

    def _replace(self, name: str, text: str) -> None:
        """A cut in the middle leaves the earlier file."""
        partial = self.folder / f"{name}.partial"
        partial.write_text(text + "\n", encoding="utf-8")
        partial.replace(self.folder / name)

    def _markdown(self) -> list[str]:
        machine = ", ".join(f"{name}: {value}" for name, value in self.machine.items())
        lines = ["# jaxgate on this device", "", machine, "", self.verdict()]
        # Rows with the same columns share a table.
        tables: dict[tuple[str, ...], list[Row]] = {}
        for row in self.rows:
            tables.setdefault((row.part, *row.values), []).append(row)
        for (part, *columns), rows in tables.items():
            lines += ["", _line(part.capitalize(), "Status", *columns), _line(*["---"] * (2 + len(columns)))]
            lines += [
                _line(row.name, f"{row.status} {row.note}".strip(), *row.values.values()) for row in rows
            ]
        return lines


def _line(*cells: object) -> str:
    return "| " + " | ".join(map(_cell, cells)) + " |"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):g}"
    return "" if value is None else str(value).replace("|", "\\|")
