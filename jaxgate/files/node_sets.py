"""Sets of nodes: a list of labels, or a PATHSAMPLE min.A or min.B."""

import csv
import re
from collections.abc import Callable
from pathlib import Path

from .._errors import InputError
from .delimiters import COMMENT
from .source import PathLike, decode, naming, read_bytes


def read_labels(path: PathLike, is_label: Callable[[str], bool], notes: list[str]) -> list[str]:
    """A line is one label if the network has it, and otherwise several."""
    with naming(path):
        labels = list[str]()
        lines = decode(read_bytes(path), None, notes).splitlines()
        for line in filter(None, map(str.strip, lines)):
            if is_label(line):
                labels.append(line)
            elif not COMMENT.match(line):
                cells = next(
                    csv.reader(
                        [line], delimiter=next((x for x in "\t;," if x in line), " "), skipinitialspace=True
                    )
                )
                labels += filter(None, map(str.strip, cells))
        counts_the_rest = bool(labels) and labels[0].isdecimal() and int(labels[0]) == len(labels) - 1
        if re.match(r"min\.[ab]\b", Path(path).name, re.I):
            if not counts_the_rest:
                raise InputError(
                    f"It must begin with the number of minima that follow, which is "
                    f"{max(len(labels) - 1, 0)}."
                )
            labels = labels[1:]
        elif (
            counts_the_rest
            and all(map(str.isdecimal, labels))
            and labels != list(map(str, sorted(map(int, labels))))
        ):
            raise InputError(
                f"The first number, {labels[0]}, may be a label or the count of the rest. If it is a count, "
                f"name the "
                "file min.A or min.B. If it is a label, move it to the end."
            )
        elif counts_the_rest:
            notes.append(
                f"the first number, {labels[0]}, is taken as a label; a count needs the name min.A or min.B"
            )
        if not labels:
            raise InputError("It lists no node.")
        return list(dict.fromkeys(labels))
