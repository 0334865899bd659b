#!/usr/bin/env python
"""Check jaxgate's answers on the device that JAX chooses, and then time it there.

It runs from a clone with nothing installed, and ends within 8 minutes. The folder gets device.json and
device.md, which are rewritten after each row. The status is 0 if every answer was right, 1 if one was wrong
or raised an error, and 2 if some were not reached in time.
"""

import argparse
import os
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / folder) for folder in ("", "benchmarks", "scripts", "tests")]
# Several processes share the device.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

from device_check.report import Report  # noqa: E402
from device_check.workers import Row, run_rows  # noqa: E402

# The answers spend their time compiling, so several processes share them out.
MOST_WORKERS = 8
SECONDS_A_ROW = 150


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", required=True, type=Path, metavar="FOLDER", help="where to write the results"
    )
    parser.add_argument(
        "--only", nargs="+", metavar="WORD", help="run the rows whose names hold one of these"
    )
    parser.add_argument("--seconds", type=float, default=465, help="the time after which all rows are cut")
    options = parser.parse_args()
    deadline = time.monotonic() + options.seconds
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.out}: {error.strerror}")

    # This process imports no JAX, so that it outlives any crash.
    (survey,) = run_rows([Row("survey", "")], 1, deadline, SECONDS_A_ROW)
    if survey.status != "right":
        Report(options.out, {}, [survey]).write()
        print(f"JAX does not start: {survey.note}", file=sys.stderr)
        return 1
    machine = survey.values["machine"]
    rows = [Row(*row) for row in survey.values["rows"]]
    rows = [row for row in rows if not options.only or any(word in row.name for word in options.only)]
    if not rows:
        parser.error("no row has such a name")
    report = Report(options.out, machine, rows)
    report.write()

    # A TPU serves one process at a time.
    workers = 1 if machine["platform"] == "tpu" else min(MOST_WORKERS, machine["cores"])
    for part, count in (("answers", workers), ("timings", 1)):
        for row in run_rows([row for row in rows if row.part == part], count, deadline, SECONDS_A_ROW):
            print(f"{row.status:9} {row.seconds:5.0f} s  {row.name}  {row.note}", flush=True)
            report.write()
    print(f"{report.verdict()} See {options.out / 'device.md'}.")
    return report.status()


if __name__ == "__main__":
    sys.exit(main())
