"""The words of `Run.explain`, and the names under which a saved run holds its scheme."""

from ..base.explanation import Explanation

ACCURACY = "Exact in distribution, with no time step. stderr() gives the sampling error."
ASKED_FOR = "It was asked for."
SOLVED = Explanation(
    "exact, with each walker drawn from a table of the quantiles of the solved law.",
    ASKED_FOR,
    "cpu, in float64.",
    "The distribution function of the draws is within about 1e-6 of the solved law's, unless a warning said "
    "otherwise. stderr() gives the sampling error.",
)
# These names are in released files. Any other scheme is saved under its own.
_SAVED_AS = {"uniformisation": "one clock", "rate classes": "few clocks", "product chain": "folded"}
_RECORDED_HOPS = "recorded"
_NO_REASON = "The run keeps the name of its method, but not the reason for it."


def saved_name(scheme: str, is_recorded: bool) -> str:
    """Return the name of a scheme in the stream of a run."""
    return _RECORDED_HOPS if is_recorded else _SAVED_AS.get(scheme, scheme)


def scheme_of_saved(name: str) -> str:
    """Return the scheme, as `simulate` takes it, that has this `name` in the stream of a run."""
    schemes = {saved: scheme for scheme, saved in _SAVED_AS.items()} | {_RECORDED_HOPS: "hops"}
    return schemes.get(name, name)


def method_line(scheme: str, stride: int, is_recorded: bool) -> str:
    """Return the name of a scheme, and how many steps it takes at once."""
    if is_recorded:
        return f"{scheme}, each one recorded."
    return f"{scheme}, one step at a time." if stride == 1 else f"{scheme}, up to {stride} steps at a time."


def device_line(devices: str) -> str:
    """Return where the engine ran, and in which precision."""
    return f"{devices}, in float32, with a clock of twice that precision."


def explain_saved(stream: str, platform: str) -> Explanation:
    """Describe a run by the stream and the platform that its file names."""
    version, *choice = stream.split(":")
    if version == "exact":
        return SOLVED
    device = device_line(platform)
    if version == "traced":
        # The first version of traced runs took hops singly, and named no scheme.
        choice = ["hops", "1"] if choice[0] == "1" else choice[1:]
    if len(choice) < 2 or choice[0].isdigit() or not choice[1].isdigit():
        method = "not known, because another version of the engine made the run."
        return Explanation(
            method, "That version did not name its schemes as this one does.", device, ACCURACY
        )
    name, stride, *_ = choice
    method = method_line(scheme_of_saved(name), int(stride), name == _RECORDED_HOPS)
    return Explanation(method, _NO_REASON, device, ACCURACY)
