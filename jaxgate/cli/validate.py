"""jaxgate validate"""

import dataclasses

from ..base.errors import InputError, suggest
from ..tracing.devices import find_devices
from ..validation.cases import cases
from ..validation.checks import LEAST_P_VALUE, MOST_SIGMAS, check
from .output import Report


@dataclasses.dataclass(frozen=True)
class ValidateRequest:
    walkers: int
    seed: int
    device: str | None
    names: tuple[str, ...]


def run(report: Report, options: ValidateRequest) -> int:
    walkers = options.walkers
    seed = options.seed
    device = options.device
    names = options.names
    devices = find_devices(device)
    known = {case.name: case for case in cases()}
    verdicts = []
    if walkers < 1000:
        raise InputError("The tests need at least 1000 walkers.")
    unknown = sorted(set(names) - known.keys())
    if unknown:
        name = unknown[0]
        raise InputError(f"There is no case {name!r}. {suggest(name, known)}")
    report.state(f"{walkers:,} walkers a case on the {devices[0].platform}, with seed {seed}.")
    with report.progress("Validating") as progress:
        for position, (name, case) in enumerate(known.items()):
            if name in (names or known):
                verdicts.append(check(case, walkers, [seed, position], devices))
                progress(len(verdicts), len(set(names or known)))
    passed = all(verdict.passed for verdict in verdicts)
    report.values |= {
        "passed": passed,
        "device": devices[0].platform,
        "cases": [verdict._asdict() for verdict in verdicts],
    }
    report.table(
        ("case", "quantity", "analytic", "direct", "z", "hybrid", "z", "distribution p", ""),
        [
            (
                *v[:4],
                f"{v.direct_z:+.2f}",
                v.hybrid,
                None if v.hybrid_z is None else f"{v.hybrid_z:+.2f}",
                f"{v.p_value:.2g}",
                "ok" if v.passed else "FAILED",
            )
            for v in verdicts
        ],
    )
    rule = f"|z| < {MOST_SIGMAS:g} and p > {LEAST_P_VALUE:g}"
    report.say(
        f"All agree: {rule}." if passed else f"Simulation and analytics DISAGREE. A case needs {rule}."
    )
    return 0 if passed else 1
