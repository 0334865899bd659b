"""The errors and the warning that jaxgate raises."""

import contextlib
import contextvars
import warnings
from collections.abc import Callable, Iterable, Iterator
from difflib import get_close_matches
from typing import NamedTuple


class Argument(NamedTuple):
    """An argument that a message names. Python spells it as a keyword, and the command line as a flag."""

    name: str
    value: str | bool | None = None
    advised: bool = False  # The message tells the reader to give it, and does not blame it.

    def flag(self) -> str:
        if self.name == "directed" and self.value is False:
            return "--undirected"
        word = "--" + ("no-" if self.value is False else "") + self.name.replace("_", "-")
        return f"{word} {self.value}" if isinstance(self.value, str) else word

    def __str__(self) -> str:
        keyword = self.name if self.value is None else f"{self.name}={self.value!r}"
        return f"{keyword} ({self.flag()})" if self.advised else keyword


Part = str | Argument


def option(name: str, value: str | bool | None = None) -> Argument:
    """An argument that would settle the matter."""
    return Argument(name, value, advised=True)


class InputError(ValueError):
    """A `ValueError` that says why a model, an argument or a file cannot be used.

    Attributes:
        argument: The name of the argument that is at fault or would settle the matter, or None.

    Examples:
        >>> try:
        ...     jg.Gate(alpha=-1.0, beta=1.0)
        ... except jg.InputError as error:
        ...     print("alpha" in str(error))
        True
    """

    def __init__(self, *parts: Part):
        super().__init__("".join(map(str, parts)))
        self.parts = parts
        self.argument = next((part.name for part in parts if isinstance(part, Argument)), None)

    def spelled(self, spell: Callable[[Argument], str]) -> str:
        """For jaxgate's own use: return the message, with each argument written by `spell`."""
        return "".join(spell(part) if isinstance(part, Argument) else str(part) for part in self.parts)


class SolverError(RuntimeError):
    """A `RuntimeError` that says why a method cannot give a trustworthy answer for this model.

    The message names another method if there is one that can.

    Examples:
        >>> try:
        ...     time = jg.solve(jg.Walk(jg.ring(8), start=4, target=0))
        ... except jg.SolverError as error:
        ...     print(error)
    """


class AccuracyWarning(UserWarning):
    """A warning that a number is only a bound, or is less accurate than usual. The message says why.

    Examples:
        >>> import warnings
        >>> run = jg.simulate(jg.Walk(jg.ring(8), start=4, target=0), None, 100, max_time=5.0)
        >>> with warnings.catch_warnings(action="ignore", category=jg.AccuracyWarning):
        ...     lower_bound = run.mean()
    """


_held = contextvars.ContextVar[list[str] | None]("held warnings", default=None)


def warn(message: str) -> None:
    held = _held.get()
    if held is None:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    else:
        held.append(message)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the messages of this thread's `warn` calls in a list, and do not show them.

    `warnings.catch_warnings` would change the filters of every thread.
    """
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that lists the known words nearest to a mistyped one."""
    by_lower_case = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_lower_case, n=3, cutoff=0.4)
    if nearest:
        return "The nearest are " + ", ".join(repr(by_lower_case[name]) for name in nearest) + "."
    return "Known ones include " + ", ".join(map(repr, list(by_lower_case.values())[:6])) + "."
