"""Holds each method to the accuracy that docs/methods.md states. A check yields (what, is it right)."""

import collections
import dataclasses
import functools
import traceback
import warnings
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from random_models.circumstances import SIZES, Circumstances, inflated
from random_models.generator import gate_of, walk_of
from random_models.reference import Reference
from scipy import stats

import jaxgate as jg
from jaxgate.engine import choose, options, plan
from jaxgate.model.gate import with_rates
from jaxgate.tracing.arrays import replaced

# With about 1e4 statistical tests, a correct deep run fails one in a thousand seeds.
SIGMAS, P_VALUE = 5.5, 1e-7
WALKERS, MOST_HOPS = 8192, 3000


def close(what, got, want, tolerance, floor=0.0):
    got, want = np.asarray(got, float), np.asarray(want, float)
    with np.errstate(invalid="ignore"):
        right = (got == want) | (np.isfinite(want) & (np.abs(got - want) <= tolerance * np.abs(want) + floor))
    return f"{what} is {got}, not {want}", bool(np.all(right))


class Case:
    def __init__(self, model, seed):
        self.model, self.truth, self.seed = model, Reference(model), seed
        self.walk, self.gate = walk_of(model), gate_of(model)
        self.unit = np.median([law.scale for law in model.laws()])
        lifetime = self.truth.lifetime()
        self.span = lifetime if 0 < lifetime < np.inf else self.unit * max(1, self.truth.hops())
        self.times = self.span * np.array([0.02, 0.3, 1.1, 7.0])

    @functools.cached_property
    def time(self):
        return jg.ReactionTime(jg.solve_passage(self.walk), self.gate)


def means(case):
    yield close("the mean", case.time.mean(), case.truth.mean(), 1e-9)
    if len(case.model.targets) > 1 or case.truth.lost():
        yield close("the splitting", case.time.splitting(), case.truth.splitting(), 1e-9, 1e-10)


def moments(case):
    if case.truth.has_phases and not case.truth.lost():
        first, second = case.truth.partial_moments()
        yield close("the variance", case.time.variance(), second - first**2, 1e-6)
    elif case.truth.has_phases:
        yield close(
            "mean_if_reacted",
            case.time.mean_if_reacted(),
            case.truth.partial_moments()[0] / case.truth.splitting().sum(),
            1e-6,
        )
    else:
        yield close(
            "the transform", case.time.laplace(1 / case.span), case.truth.laplace(1 / case.span), 1e-8, 1e-10
        )


def curves(case):
    if not case.truth.has_phases and len(case.model.flips) > 2:
        return  # So many times would take minutes.
    if not case.truth.has_phases:
        # Its own transform, by the trapezoid rule in log t, ties the survival to the reference.
        t = case.span * np.exp(np.arange(-16, 3.6, 0.25))
        integral = 0.25 * np.sum(np.exp(-t / case.span) * t / case.span * np.asarray(case.time.survival(t)))
        yield close(
            "the transform of the survival", integral, 1 - case.truth.laplace(1 / case.span), 1e-3, 1e-6
        )
        return
    pdf, survival, cdf = case.truth.curves(case.times)
    yield close("the density", case.time.pdf(case.times), pdf, 1e-6, 1e-250)
    yield close("the survival", case.time.survival(case.times), survival, 1e-6, 1e-250)
    yield close("the distribution function", case.time.cdf(case.times), cdf, 1e-6, 1e-250)
    # Where the curve is flat, its rounding alone moves the quantile.
    if (steep := pdf * case.times > 1e-2 * cdf + 1e-200).any():
        yield close("the quantile", case.time.quantile(cdf[steep]), case.times[steep], 1e-6)


_traced_mean = eqx.filter_jit(lambda time: time.mean())
_traced_variance = eqx.filter_jit(lambda time: time.variance())
_traced_pdf = eqx.filter_jit(lambda time, t: time.pdf(t))


def traced(case, x64):
    """Under `jit`, where every answer comes from the renewal equations and from inversion."""
    largest = 1e300 if x64 else 1e36
    with jax.enable_x64(x64):
        if case.span < largest and case.truth.splitting().sum() > 1 / largest:
            yield close("the traced mean", _traced_mean(case.time), case.truth.mean(), 1e-9 if x64 else 1e-4)
        if case.truth.has_phases and 1 / largest < case.span < largest:
            pdf = case.truth.curves(case.times)[0]
            got = jax.block_until_ready(_traced_pdf(case.time, case.times))
            yield close("the traced density", got, pdf, 1e-6 if x64 else 1e-2, 1 / largest)


def traced_variance(case):
    if (
        case.truth.has_phases
        and not case.truth.lost()
        and 1e-34 < (second := case.truth.partial_moments()[1]) < 1e36
    ):
        with jax.enable_x64(False):
            yield close(
                "the float32 variance",
                _traced_variance(case.time),
                second - case.truth.mean() ** 2,
                0,
                1e-3 * second,
            )


def _scaled(time, x, direction):
    rates = time.gate.kinetics.rates * jnp.exp(x * direction)
    return replaced(time, gate=with_rates(time.gate, rates))


@eqx.filter_jit
def _in_the_gate(time, direction, is_lossy):
    def quantity(x):
        return (
            _scaled(time, x, direction).reaction_probability()
            if is_lossy
            else _scaled(time, x, direction).mean()
        )

    return jax.jvp(jax.grad(quantity), (0.0,), (1.0,))


def _differences(case, change, quantity):
    values = np.array([quantity(Reference(change(x))) for x in 0.01 * np.arange(-3, 4)])
    return (
        values[3],
        values @ [-1, 9, -45, 0, 45, -9, 1] / 0.6,
        values @ [2, -27, 270, -490, 270, -27, 2] / 0.018,
    )


def _quantity(case):
    is_lossy = bool(case.truth.lost() > 0)
    return is_lossy, (lambda truth: truth.splitting().sum()) if is_lossy else Reference.mean


def gate_derivatives(case):
    is_lossy, quantity = _quantity(case)
    if case.gate is not None and quantity(case.truth) < np.inf:
        direction = np.random.default_rng(case.seed).uniform(-1, 1, case.model.flips.shape)
        value, *want = _differences(
            case,
            lambda x: dataclasses.replace(case.model, flips=case.model.flips * np.exp(x * direction)),
            quantity,
        )
        yield close(
            "the derivatives in the gate",
            _in_the_gate(case.time, direction, is_lossy),
            want,
            1e-6,
            1e-7 * value,
        )


def weight_derivatives(case):
    is_lossy, quantity = _quantity(case)
    if case.seed[1] < 2 and quantity(case.truth) < np.inf:  # Each model compiles anew.
        model, network = case.model, case.walk.network
        direction = np.random.default_rng(case.seed).uniform(-1, 1, model.weights.shape)
        value, want, _ = _differences(
            case,
            lambda x: dataclasses.replace(model, weights=model.weights * np.exp(x * direction)),
            quantity,
        )

        def ours(x):
            changed = network.with_weights(network.weights * jnp.exp(x * direction[model.weights > 0]))
            laws = model.waits and [case.walk.layout.waiting.at(node) for node in range(network.nodes)]
            time = jg.ReactionTime(
                jg.solve_passage(jg.Walk(changed, model.start, model.targets, laws)), case.gate
            )
            return time.reaction_probability() if is_lossy else time.mean()

        yield close("the derivative in the weights", jax.jit(jax.grad(ours))(0.0), want, 1e-6, 1e-7 * value)


def hybrid(case):
    ungated = dataclasses.replace(case.model, flips=np.zeros((1, 1)), reactive=(0,), initial=np.ones(1))
    beginnings = [
        case.model.start,
        *(row / (row.sum() or 1) for row in case.model.weights[list(case.model.targets)]),
    ]
    if max(Reference(dataclasses.replace(ungated, start=start)).hops() for start in beginnings) > MOST_HOPS:
        return
    time = jg.ReactionTime(jg.sample_passage(case.walk, WALKERS, case.seed[1]), case.gate)
    yield close(
        "the hybrid mean",
        time.mean(),
        case.truth.mean(),
        1e-6,
        SIGMAS * np.nan_to_num(float(time.stderr()), posinf=1e300),
    )


def _forced(random):
    """Any of the ways to step, with any table, in place of the cost model."""

    priced = choose.cheapest

    def cheapest(steppers, load, *rest):
        prices = priced(steppers, load, *rest)
        if load.time is None:
            return prices
        stepper = steppers[random.choice(len(steppers))]
        steps = stepper.steps
        lingers = steps.probabilities.diagonal()[: steps.nodes].max(initial=0) > 1 - 1e-4
        if stepper.name != "hops" and (lingers or stepper.cost(load).steps > 10 * MOST_HOPS):
            return prices
        can_stride = stepper.can_stride and steps.nodes > 0 and not stepper.model.is_strict
        stride = int(random.choice([1, 2, 16, 1024])) if can_stride else 1
        method = choose.Method(stepper, stride, int(random.integers(1, 5)), int(random.choice([8, 64])))
        return [prices[0]._replace(method=method)]

    return mock.patch.object(choose, "cheapest", cheapest)


def direct(case, as_accelerator=False):
    if case.truth.hops() > MOST_HOPS / (10 if as_accelerator else 1):  # Its long rounds are slow on a CPU.
        return
    random, truth = np.random.default_rng(case.seed), case.truth
    limit = case.times[2] if random.random() < 0.3 and truth.has_phases else None
    shaped = (
        plan.accelerator_plan()._replace(pools=(512,), chunk=WALKERS) if as_accelerator else plan.cpu_plan()
    )
    with _forced(random), mock.patch.object(options, "plan_for", lambda *_: shaped):
        run = jg.simulate(case.walk, case.gate, WALKERS, case.seed[1], max_time=limit)
    ends = np.where(run.status == jg.Status.LOST, len(run.targets), run.reacted_at)
    if truth.has_phases:
        # The time and the target together. A lost walker has no time, so those are one cell.
        edges = case.times[: 4 if limit is None else 3]
        ended = [truth.state(t)[2] for t in edges] + [np.append(truth.splitting(), truth.lost())] * (
            limit is None
        )
        chances = np.append(
            np.diff(np.array(ended)[:, :-1], axis=0, prepend=0), [ended[-1][-1], 1 - ended[-1].sum()]
        )
        cells = np.where(
            run.status == jg.Status.REACTED,
            np.searchsorted(edges, run.times) * len(run.targets) + ends,
            chances.size - run.status,
        )
    else:
        chances, cells = np.append(truth.splitting(), truth.lost()), ends
        terms = np.exp(-run.times / case.span)
        yield close(
            "the simulated transform",
            terms.mean(),
            truth.laplace(1 / case.span),
            1e-6,
            SIGMAS * max(terms.std(), 0.03) / WALKERS**0.5,
        )
    counts, chances = np.bincount(cells, minlength=chances.size), np.clip(chances, 1e-12, 1 - 1e-12)
    tails = np.minimum(
        stats.binom.cdf(counts, WALKERS, chances), stats.binom.sf(counts - 1, WALKERS, chances)
    )
    yield (
        f"the counts are {counts}, not {(chances * WALKERS).round(1)}, by {run.record.settings.stream}",
        tails.min() > P_VALUE / counts.size,
    )
    if limit is None:
        yield close("the simulated mean", run.mean(), truth.mean(), 1e-6, SIGMAS * min(run.stderr(), 1e300))


def _relabelled(model, random):
    order = random.permutation(len(model.weights))
    return dataclasses.replace(
        model,
        weights=model.weights[order][:, order],
        waits=model.waits and tuple(model.waits[node] for node in order),
        start=model.start[order],
        targets=tuple(int(np.argmax(order == target)) for target in model.targets),
    )


def _in_another_unit(model, factor):
    waits = model.waits and tuple(
        dataclasses.replace(wait, scale=wait.scale * factor) for wait in model.waits
    )
    return dataclasses.replace(
        model, weights=model.weights / (1 if waits else factor), waits=waits, flips=model.flips / factor
    )


def _with_a_state_split(model):
    states = len(model.flips)
    twin, share = np.append(np.arange(states), states - 1), np.append(np.ones(states - 1), [0.5, 0.5])
    return dataclasses.replace(
        model,
        flips=model.flips[twin][:, twin] * share,
        reactive=model.reactive + (states,) * (states - 1 in model.reactive),
        initial=None if model.initial is None else model.initial[twin] * share,
    )


def relations(case):
    """These need no reference."""
    model, random = case.model, np.random.default_rng(case.seed)
    factor = 10 ** random.uniform(-9, 9)
    others = {
        "relabelled": (_relabelled(model, random), 1),
        "in another unit": (_in_another_unit(model, factor), factor),
    }
    if case.gate is not None:
        others["with a state split"] = _with_a_state_split(model), 1
    if model.waits is None:
        others["with self-loops"] = (
            dataclasses.replace(model, weights=model.weights + np.diag(3 * model.weights.sum(axis=1))),
            1,
        )
    for name, (other, factor) in others.items():
        time = jg.ReactionTime(jg.solve_passage(walk_of(other)), gate_of(other))
        yield close(f"the mean {name}", time.mean() / factor, case.time.mean(), 2e-9)
        if all(law.kind == "exponential" for law in model.laws()):
            yield close(
                f"the density {name}",
                time.pdf(case.times * factor) * factor,
                case.time.pdf(case.times),
                2e-6,
                1e-240,
            )


def _fits_in(case, x64):
    """Whether the precision can hold the model and its answers."""
    return x64 or (1e-25 < case.span < 1e25 and case.truth.splitting().sum() > 1e-25)


def crossed(case):
    """Outside `jit`, under every kind of circumstance."""
    circumstances = Circumstances.drawn(case.seed)
    if not _fits_in(case, False):
        return
    walk, gate = circumstances.prepared(inflated(case.model, circumstances)[0], case.gate)
    floor, rounding = (1e-250, 0) if circumstances.x64 else (1e-37, 2e-7)
    with jax.enable_x64(circumstances.x64):
        time = jg.solve(walk, gate)
        mean, splitting, pdf = time.mean(), time.splitting(), time.pdf(case.times)
    yield close(f"in {circumstances} the mean", mean, case.truth.mean(), 1e-9 + rounding)
    yield close(
        f"in {circumstances} the splitting", splitting, case.truth.splitting(), 1e-9 + rounding, 1e-10
    )
    yield close(
        f"in {circumstances} the density", pdf, case.truth.curves(case.times)[0], 1e-6 + rounding, floor
    )


def crossed_derivatives(case):
    """A jitted value and gradient in the weights and the gate at once, under every kind of circumstance."""
    circumstances = Circumstances.drawn(case.seed, SIZES[:-1])
    is_lossy, quantity = _quantity(case)
    if not _fits_in(case, False):
        return
    model, random = case.model, np.random.default_rng(case.seed)
    in_weights, in_gate = (random.uniform(-1, 1, x.shape) for x in (model.weights, model.flips))
    value, slope, _ = _differences(
        case,
        lambda x: dataclasses.replace(
            model, weights=model.weights * np.exp(x * in_weights), flips=model.flips * np.exp(x * in_gate)
        ),
        quantity,
    )
    walk, entries = inflated(model, circumstances)
    walk, gate = circumstances.prepared(walk, case.gate)
    if not circumstances.x64:
        # JAX does not narrow its own arrays on the way into `jit`.
        walk, gate = jax.device_get((walk, gate))

    def ours(x, walk, gate):
        weights = walk.network.weights
        # The zeros are constants, since some have no slope.
        weights = jnp.where(weights > 0, weights * jnp.exp(x * in_weights[entries]), 0)
        network = walk.network.with_weights(weights)
        time = jg.solve(replaced(walk, network=network), gate)
        time = time if gate is None else _scaled(time, x, in_gate)
        return time.reaction_probability() if is_lossy else time.mean()

    with jax.enable_x64(circumstances.x64), warnings.catch_warnings():
        if not np.all(walk.network.weights):
            # This warning is about the slopes in the zeros, and is no excuse for a wrong one in x.
            warnings.filterwarnings("ignore", "This result has no derivative", jg.AccuracyWarning)
        found = jax.device_get(jax.jit(jax.value_and_grad(ours))(0.0, walk, gate))
    tolerance = 1e-6 if circumstances.x64 else 1e-3
    yield close(
        f"in {circumstances} the value",
        found[0],
        value,
        1e-9 if circumstances.x64 else 1e-4,
        1e-10 * is_lossy,
    )
    yield close(f"in {circumstances} the derivative", found[1], slope, tolerance, tolerance / 10 * value)


CHECKS = {
    "means": means,
    "moments": moments,
    "curves": curves,
    "float64 under jit": functools.partial(traced, x64=True),
    "float32 under jit": functools.partial(traced, x64=False),
    "float32 variance": traced_variance,
    "gate derivatives": gate_derivatives,
    "weight derivatives": weight_derivatives,
    "hybrid": hybrid,
    "direct": direct,
    "accelerator plan": functools.partial(direct, as_accelerator=True),
    "relations": relations,
}
# These need exponential waits.
CROSSED = {"crossed": crossed, "crossed derivatives": crossed_derivatives}


class Tally:
    """Every outcome is right, warned of, refused, or a fault."""

    def __init__(self, case_of=Case, checks=CHECKS | CROSSED):
        self.case_of, self._checks = case_of, checks
        self.faults, self.complaints, self.models = [], [], collections.Counter()
        self.outcomes = collections.Counter()

    def add(self, family, members, names):
        for number in range(members):
            model, is_stiff = family.member(number)
            case, group = (
                self.case_of(model, (family.seed, number)),
                "hard" if is_stiff or not family.is_smooth() else "ordinary",
            )
            complaints = [
                self._run(case, name, group, f"{family}, member {number}, {name}") for name in names
            ]
            self.models[group] += 1
            self.complaints += (
                [next(filter(None, complaints))] * (group == "ordinary") if any(complaints) else []
            )

    def _run(self, case, name, group, where):
        with warnings.catch_warnings(record=True, action="always", category=jg.AccuracyWarning) as caught:
            try:
                results = list(self._checks[name](case))
            except (jg.InputError, jg.SolverError) as error:
                self.outcomes[name, group, "refused"] += 1
                return f"{where}: {error}"
            except Exception as error:
                results = [
                    (
                        f"it crashed with {error!r:.200} in {traceback.extract_tb(error.__traceback__)[-1]}",
                        False,
                    )
                ]
                caught.clear()
        wrong = [what for what, is_right in results if not is_right and not caught]
        self.faults += [f"{where} ({group}): {what}" for what in wrong]
        self.outcomes[
            name, group, "warned" if caught else "wrong" if wrong else "right" if results else "skipped"
        ] += 1
        return caught and f"{where}: {caught[0].message}"

    def judged(self, name):
        """How many models a check really judged. One that it skipped is not clean."""
        return sum(
            count
            for (check, _, outcome), count in self.outcomes.items()
            if check == name and outcome == "right"
        )

    def summary(self):
        rows = collections.defaultdict(list)
        for (name, group, outcome), count in sorted(self.outcomes.items()):
            rows[name].append(f"{count} {group} {outcome}")
        return "\n".join(
            [
                f"models: {dict(self.models)}",
                *(f"{name}, {self.judged(name)} judged: {', '.join(row)}" for name, row in rows.items()),
            ]
        )
