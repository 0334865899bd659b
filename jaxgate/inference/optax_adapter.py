"""Bring Optax's optimisers and wrappers to the one form that the training loop runs.

They differ in the parameters and the keywords that they take, and a wrapper's signature does not tell what
the optimiser inside it needs. So each form is tried on a stand-in loss, which is traced and never run.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from ..base.errors import Argument, InputError
from ..base.types import Foreign, Reals, Tree

# Many rates make a narrow ridge, which a long memory follows in fewer steps.
_MEMORY = 40
# A line search refuses any keyword but the first three. SAM and Sophia need one of the other two.
_KEYWORDS = (("value", "grad", "value_fn"), ("value", "grad_fn", "obj_fn"), ("grad_fn",), ("value",), ())


class Optimiser(NamedTuple):
    """An optimiser of the user's, and how to call it."""

    transformation: optax.GradientTransformation
    keywords: tuple[str, ...]  # Those that its `update` is given.
    looks_ahead: bool  # Whether it keeps a second, slow copy of the parameters.

    def start(self, x: Reals) -> tuple[Tree, optax.OptState]:
        """Give the parameters and the state with which it begins at `x`."""
        parameters = optax.LookaheadParams.init_synced(x) if self.looks_ahead else x
        return parameters, self.transformation.init(parameters)

    def step(
        self, parameters: Tree, state: optax.OptState, loss: Callable[[Reals], Reals]
    ) -> tuple[Tree, optax.OptState, Reals, Reals]:
        """Give the next parameters and state, and the loss and its gradient before the step."""
        x = position_in(parameters)
        line_search = _line_search_in(state)
        if line_search is None:
            value, gradient = jax.value_and_grad(loss)(x)
        else:
            value, gradient = optax.value_and_grad_from_state(loss)(x, state=line_search)
        offered = {
            "value": value,
            "grad": gradient,
            "value_fn": loss,
            "grad_fn": lambda x, _: jax.grad(loss)(x),
            "obj_fn": loss,
        }
        extras = {name: offered[name] for name in self.keywords}
        updates, changed = self.transformation.update(gradient, state, parameters, **extras)
        return optax.apply_updates(parameters, updates), _typed_as(changed, state), value, gradient


def checked_optimiser(given: Foreign, size: int) -> Optimiser:
    """Find how to run anything that has `init` and `update` on `size` parameters. None gives L-BFGS."""
    if given is None:
        return Optimiser(optax.lbfgs(memory_size=_MEMORY), _KEYWORDS[0], False)
    if isinstance(given, type) or not all(hasattr(given, name) for name in ("init", "update")):
        raise InputError(
            Argument("optimiser"), f" must be one of Optax's, as optax.adam(0.05), not {given!r}."
        )
    looks_ahead = _looks_ahead(given, size)
    refusals = []
    for keywords in _KEYWORDS:
        optimiser = Optimiser(given, keywords, looks_ahead)
        try:
            with explained_failures():
                _try_out(optimiser, size)
        except InputError as refusal:
            refusals.append(refusal)
        else:
            return optimiser
    # A complaint about a keyword that was only on offer says less than any other.
    raise min(refusals, key=lambda refusal: "keyword argument" in str(refusal))


def position_in(parameters: Tree) -> Reals:
    """Give the point at which the next gradient is taken."""
    position: Reals = parameters.fast if isinstance(parameters, optax.LookaheadParams) else parameters
    return position


@contextlib.contextmanager
def explained_failures() -> Iterator[None]:
    """Turn whatever an optimiser raises while it is set up or traced into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            Argument("optimiser"),
            " cannot be run by a fit, which gives it one vector of parameters, the loss and its gradient, in "
            f"a jitted loop. It raised {type(error).__name__}: {cause}",
        ) from error


def _looks_ahead(given: optax.GradientTransformation, size: int) -> bool:
    both = optax.LookaheadParams.init_synced(jnp.zeros(size))
    # Another optimiser may refuse the pair in any way.
    with contextlib.suppress(Exception):
        return isinstance(jax.eval_shape(given.init, both), optax.LookaheadState)
    return False


def _try_out(optimiser: Optimiser, size: int) -> None:
    def one_step(x: Reals) -> Tree:
        return optimiser.step(*optimiser.start(x), lambda x: jnp.sum(x**2))

    jax.eval_shape(one_step, jnp.zeros(size))


def _line_search_in(state: optax.OptState) -> optax.OptState | None:
    """Find the state of a line search that has the loss and its gradient at the present point.

    It must come last in its chain, or the point would have moved since.
    """
    if type(state) is tuple and state:
        return _line_search_in(state[-1])
    return state if isinstance(state, optax.ScaleByZoomLinesearchState) else None


def _typed_as(state: optax.OptState, before: optax.OptState) -> optax.OptState:
    """Keep the types of a state. Some begin with a float32 number, and then put the loss in its place."""

    def typed(new: Tree, old: Tree) -> Tree:
        return new if jnp.result_type(new) == jnp.result_type(old) else jnp.asarray(new, jnp.result_type(old))

    return jax.tree.map(typed, state, before)
