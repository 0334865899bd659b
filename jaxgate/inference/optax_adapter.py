"""Bring Optax's optimisers and wrappers to the one form that the training loop runs."""

import contextlib
import inspect
from collections.abc import Iterator

import jax
import optax

from .._errors import Argument, InputError
from .._types import Foreign, Reals, Tree

# Many rates make a narrow ridge, which a long memory follows in fewer steps.
_MEMORY = 40


def checked_optimiser(optimiser: Foreign) -> optax.GradientTransformationExtraArgs:
    """Take anything that has `init` and `update`. None gives L-BFGS."""
    if optimiser is None:
        return optax.lbfgs(memory_size=_MEMORY)
    if isinstance(optimiser, type) or not all(hasattr(optimiser, name) for name in ("init", "update")):
        raise InputError(
            Argument("optimiser"), f" must be one of Optax's, as optax.adam(0.05), not {optimiser!r}."
        )
    return optax.GradientTransformationExtraArgs(optimiser.init, optimiser.update)


def parameters_for(optimiser: optax.GradientTransformation, x: Reals) -> Tree:
    """The parameters as this optimiser takes them. Lookahead keeps a second, slow copy."""
    both = optax.LookaheadParams.init_synced(x)
    # Another optimiser may refuse the pair in any way.
    with contextlib.suppress(Exception):
        if isinstance(jax.eval_shape(optimiser.init, both), optax.LookaheadState):
            return both
    return x


def extras_for(optimiser: optax.GradientTransformation, **offered: Tree) -> dict[str, Tree]:
    """Those of the `offered` keywords that the optimiser's `update` takes."""
    taken = inspect.signature(optimiser.update).parameters
    takes_any = any(one.kind == one.VAR_KEYWORD for one in taken.values())
    return {name: value for name, value in offered.items() if takes_any or name in taken}


def position_in(parameters: Tree) -> Reals:
    """The point at which the next gradient is taken."""
    position: Reals = parameters.fast if isinstance(parameters, optax.LookaheadParams) else parameters
    return position


def line_search_in(state: optax.OptState) -> optax.OptState | None:
    """The state of a line search that has the loss and its gradient at the present point, if there is one.

    It must come last in its chain, or the point would have moved since.
    """
    last = state[-1] if type(state) is tuple and state else None
    return last if isinstance(last, optax.ScaleByZoomLinesearchState) else None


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
