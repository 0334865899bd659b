import re

import jax
import karate
import numpy as np
import pytest

import jaxgate as jg
from jaxgate.engine.choose import Method
from jaxgate.engine.engine_model import EngineModel
from jaxgate.engine.loop.pool import abstract_call
from jaxgate.engine.plan import accelerator_plan
from jaxgate.engine.steppers.hops import Hops
from jaxgate.engine.tables import TableBuilder
from jaxgate.model.process import lower

WIDE = re.compile(r"tensor<(?:\w+x)?(?:f64|[su]?i64|complex<f\d+>)>")
THREE_STATES = jg.Gate.from_rates(karate.THREE_STATES, [0])
MIXED = {1: jg.Gamma(2.0), 2: jg.Pareto(1.5), 3: jg.MittagLeffler(0.5), 4: jg.Empirical([1.0, 2.0])}
MODELS = {
    "one law": lambda: (karate.walk(), karate.GATE),
    "rates": lambda: (karate.walk(waiting=jg.Exponential(np.linspace(1, 2, 34))), karate.GATE),
    "mixed": lambda: (karate.walk(target=[0, 5], waiting_at=MIXED), THREE_STATES),
    "line": lambda: (jg.Walk(jg.Line(), 5, 0), karate.GATE),
}


def lowered(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()


def wide_values(module):
    """Attributes of operations, such as a gather's window, are 64-bit but are not values."""
    return WIDE.findall(re.sub(r"<\{.*?\}>", "", module))


@pytest.mark.first
@pytest.mark.parametrize("name", MODELS)
def test_the_engine_lowers_with_no_wide_type_or_callback(name):
    walk, gate = MODELS[name]()
    plan = accelerator_plan()
    model = EngineModel(lower(walk, gate.kinetics), is_accelerator=True, is_strict=name == "rates")
    tables = TableBuilder(model, plan).tables(Method(Hops(model), 1, 2, 8))
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        function, shapes = abstract_call(tables, plan)
        module = lowered(function, *shapes)
    assert (wide_values(module), "stablehlo.custom_call" in module) == ([], False)
    assert [timing.groups for timing in tables.timings] == [16 if name in ("one law", "line") else 32]


def test_the_search_for_wide_types_finds_one():
    assert wide_values(lowered(lambda x: 2 * x, np.ones(3)))


@pytest.mark.first
def test_the_theory_and_its_gradient_lower_for_any_gate():
    passage = karate.exact()

    def objective(beta):
        time = jg.ReactionTime(passage, jg.Gate(2.0, beta))
        three = jg.Gate.from_rates(beta * np.array(karate.THREE_STATES, np.float32), [0])
        return (
            jg.ReactionTime(passage, three).mean()
            + time.mean()
            + time.log_pdf(3.0)
            + jg.log_likelihood(time, [1.0, 20.0])
        )

    with jax.enable_x64(False):
        assert "f64" not in lowered(jax.grad(objective), np.float32(0.3))
