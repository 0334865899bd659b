"""Every method on the wider models, against their full chain. A check yields (what, is it right)."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from random_models.checks import MOST_HOPS, P_VALUE, WALKERS, close
from random_models.wider import WiderReference, widened
from scipy import stats

import jaxgate as jg

# Errors that come from 32 batches have the tails of Student's t.
BATCH_SIGMAS = 7.0


class WiderCase:
    def __init__(self, features, model, seed):
        self.model = widened(model, features, seed)
        self.truth = WiderReference(self.model)
        self.seed = seed
        self.walk = self.model.walk()
        self.gate = self.model.gate()
        self.targets = model.targets
        self.span = self.truth.lifetime() or 1.0
        self.times = self.span * np.array([0.05, 0.4, 1.2, 4.0])
        self.edges = tuple(np.array(self.walk.network.edge_labels()).T)

    @functools.cached_property
    def time(self):
        return jg.solve(self.walk, self.gate)

    def is_quick(self):
        flips = self.span * self.model.base.flips.sum(axis=1).max() * self.model.moves_by_state()
        return self.truth.flux().sum() + flips + self.span * (self.model.reset or 0) < MOST_HOPS

    def by_state(self, occupancy):
        """A walk with no gate still has a column for the state that it never enters."""
        return np.pad(occupancy, ((0, 0), (0, 2 - occupancy.shape[1]))) if self.gate is None else occupancy


def means(case):
    yield close("the mean", case.time.mean(), case.truth.mean(), 1e-8)
    yield close("the splitting", case.time.splitting(), case.truth.splitting(), 1e-8, 1e-10)
    yield close("mean_if_reacted", case.time.mean_if_reacted(), case.truth.moment(1), 1e-6)


def curves(case):
    pdf, cdf = case.truth.by_target(case.times)
    yield close("the density", case.time.pdf(case.times), pdf.sum(axis=1), 1e-6, 1e-12 / case.span)
    yield close("the distribution function", case.time.cdf(case.times), cdf.sum(axis=1), 1e-6, 1e-12)
    yield close("the transform", case.time.laplace(1 / case.span), case.truth.laplace(1 / case.span), 1e-8)
    if not case.truth.lost():
        yield close("the variance", case.time.variance(), case.truth.moment(2) - case.truth.mean() ** 2, 1e-6)


def flows(case):
    time, truth = case.time, case.truth
    flux = truth.flux()
    yield close(
        "the occupancy", time.occupancy(True), case.by_state(truth.occupancy()), 1e-8, 1e-12 * case.span
    )
    yield close("the flux", time.flux(), flux[case.edges], 1e-8, 1e-13)
    yield close(
        "the net flux", time.flux(True), (flux - flux.T)[case.edges], 1e-6, 1e-9 * (1 + flux[case.edges])
    )
    reactive = truth.reactive_flux()
    yield close("the reactive flux", time.flux(reactive=True), reactive[case.edges], 1e-8, 1e-13)
    net = (reactive - reactive.T)[case.edges]
    margin = 1e-9 * (1 + reactive[case.edges])
    yield close("the net reactive flux", time.flux(True, reactive=True), net, 1e-6, margin)
    yield close("the sum of the shares", sum(path.share for path in time.pathways(fraction=1)), 1, 1e-6)


def given(case):
    share = case.truth.splitting()[-1]
    if share > 1e-6 and case.truth.moment(1, -1) > 0:
        law, truth = case.time.given(case.targets[-1]), case.truth
        pdf = truth.by_target(case.times)[0][:, -1] / share
        yield close("the mean given the target", law.mean(), truth.moment(1, -1), 1e-6)
        yield close("its density", law.pdf(case.times), pdf, 1e-5, 1e-9 / case.span)
        yield close(
            "its occupancy", law.occupancy(), truth.occupancy(-1).sum(axis=1), 1e-6, 1e-10 * case.span
        )
        yield close("its flux", law.flux(), truth.flux(-1)[case.edges], 1e-6, 1e-10)
        want = truth.reactive_flux(-1)[case.edges]
        yield close("its reactive flux", law.flux(reactive=True), want, 1e-6, 1e-10)


def nodes(case):
    found = jg.solve_nodes(case.walk, case.gate)
    base = case.model.base
    for node in (0, 1, case.targets[0]):
        moved = dataclasses.replace(base, start=np.eye(len(base.start))[node])
        truth = WiderReference(dataclasses.replace(case.model, base=moved))
        variance = np.inf if truth.lost() else truth.moment(2) - truth.mean() ** 2
        yield close(f"the mean from {node}", found.mean[node], truth.mean(), 1e-8)
        yield close(f"the variance from {node}", found.variance[node], variance, 1e-6)
        yield close(
            f"the chance from {node}", found.reaction_probability[node], truth.splitting().sum(), 1e-8
        )


@eqx.filter_jit
def _traced_answers(walk, gate, t):
    time = jg.solve(walk, gate)
    return time.mean_if_reacted(), time.splitting(), time.pdf(t), time.occupancy(), time.flux()


def float32(case):
    if 1e-12 < case.span < 1e12:
        with jax.enable_x64(False):
            mean, splitting, pdf, occupancy, flux = jax.device_get(
                _traced_answers(case.walk, case.gate, case.times)
            )
        truth = case.truth
        yield close("the float32 mean_if_reacted", mean, truth.moment(1), 1e-3)
        yield close("the float32 splitting", splitting, truth.splitting(), 1e-4, 1e-6)
        yield close(
            "the float32 density", pdf, truth.by_target(case.times)[0].sum(axis=1), 1e-2, 1e-5 / case.span
        )
        yield close("the float32 occupancy", occupancy, truth.occupancy().sum(axis=1), 1e-4, 1e-6 * case.span)
        yield close("the float32 flux", flux, truth.flux()[case.edges], 1e-4, 1e-6)


_POWERS = {
    "reset": 1.0,
    "decay": -0.7,
    "reaction_rate": 0.6,
    "mobility": 0.8,
    "gates": -0.5,
    "by_hop": 0.4,
    "by_node": -0.5,
}


def _scaled(case, x):
    """With each new rate times a power of exp(x), which may be traced."""
    xp = jnp if isinstance(x, jax.Array) else np
    rates = {name: getattr(case.model, name) for name in _POWERS}
    changes = {
        name: xp.where(rate > 0, rate * xp.exp(x * _POWERS[name]), 0)
        for name, rate in rates.items()
        if rate is not None
    }
    return dataclasses.replace(case.model, **changes)


def _slope(case, quantity):
    values = [quantity(WiderReference(_scaled(case, x))) for x in (-2e-3, -1e-3, 1e-3, 2e-3)]
    return np.dot(values, [1, -8, 8, -1]) / 12e-3


def derivatives(case):
    def ours(x):
        model = _scaled(case, x)
        time = jg.solve(model.walk(), model.gate())
        return time.laplace(1 / case.span) + time.occupancy()[1] / case.span

    want = _slope(case, lambda truth: truth.laplace(1 / case.span) + truth.occupancy()[1].sum() / case.span)
    yield close("the derivative", jax.jit(jax.grad(ours))(0.0), want, 1e-5, 1e-7)


def simulated_derivatives(case):
    def ours(x, key):
        model = _scaled(case, x)
        return jg.simulate(model.walk(), model.gate(), 2048, key).laplace(1 / case.span)

    if case.is_quick():
        slope = jax.jit(jax.value_and_grad(ours))
        found = np.array([slope(0.0, jax.random.key(100 * case.seed[1] + k)) for k in range(32)])
        errors = BATCH_SIGMAS * found.std(axis=0, ddof=1) / np.sqrt(len(found))
        want = case.truth.laplace(1 / case.span), _slope(case, lambda truth: truth.laplace(1 / case.span))
        yield close("the traced transform and its derivative", found.mean(axis=0), want, 1e-4, errors + 1e-5)


def _fates(case, run):
    """The time and the target together."""
    cdf = np.vstack([case.truth.by_target(case.times)[1], case.truth.splitting()])
    chances = np.clip(np.append(np.diff(cdf, axis=0, prepend=0), case.truth.lost()), 1e-12, 1 - 1e-12)
    cells = np.searchsorted(case.times, run.times) * len(case.targets) + run.reacted_at
    counts = np.bincount(
        np.where(run.status == jg.Status.REACTED, cells, chances.size - 1), minlength=chances.size
    )
    tails = np.minimum(
        stats.binom.cdf(counts, run.walkers, chances), stats.binom.sf(counts - 1, run.walkers, chances)
    )
    what = f"the counts are {counts}, not {(chances * run.walkers).round(1)}, by {run.record.settings.stream}"
    return what, tails.min() > P_VALUE / counts.size


def direct(case):
    if case.is_quick():
        yield _fates(case, jg.simulate(case.walk, case.gate, WALKERS, case.seed[1]))


def exact_draws(case):
    yield _fates(case, jg.simulate(case.walk, case.gate, WALKERS, case.seed[1], method="exact"))


def recorded(case):
    if case.is_quick():
        run, truth = jg.simulate(case.walk, case.gate, WALKERS, case.seed[1], record=True), case.truth
        yield _fates(case, run)
        is_split = case.model.gates is None and run.recording().traffic.time.shape[2] > 1
        want = case.by_state(truth.occupancy()) if is_split else truth.occupancy().sum(axis=1)
        # What few walkers meet has a poor error bar.
        margin = BATCH_SIGMAS * run.occupancy_stderr(is_split) + 30 * case.span / WALKERS
        yield close("the recorded occupancy", run.occupancy(is_split), want, 0, margin)
        margin = BATCH_SIGMAS * run.flux_stderr() + 30 / WALKERS
        yield close("the recorded flux", run.flux(), truth.flux()[case.edges], 0, margin)
        try:
            reactive = run.flux(reactive=True)
        except jg.InputError as error:
            yield f"the reactive flux is refused: {error}", "cannot know" in str(error)
        else:
            margin = BATCH_SIGMAS * run.flux_stderr(reactive=True) + 30 / WALKERS
            yield close("the recorded reactive flux", reactive, truth.reactive_flux()[case.edges], 0, margin)


def hybrid(case):
    model = case.model
    bare = dataclasses.replace(model, reset=None, decay=None)
    if (
        model.is_coupled()
        or model.moves_by_state()
        or np.ndim(model.decay)
        or WiderReference(bare).flux().sum() > MOST_HOPS
    ):
        return
    passage = jg.sample_passage(bare.walk(), WALKERS, case.seed[1])
    passage = passage if model.reset is None else passage.with_reset(model.reset)
    passage = passage if model.decay is None else passage.with_decay(model.decay)
    time = jg.ReactionTime(passage, case.gate)
    s = 1 / case.span
    error = time.stderr(lambda one: one.laplace(s))
    yield close(
        "the hybrid transform", time.laplace(s), case.truth.laplace(s), 1e-6, BATCH_SIGMAS * float(error)
    )


WIDER_CHECKS = {
    check.__name__.replace("_", " "): check
    for check in (
        means,
        curves,
        flows,
        given,
        nodes,
        float32,
        derivatives,
        direct,
        exact_draws,
        recorded,
        hybrid,
        simulated_derivatives,
    )
}
