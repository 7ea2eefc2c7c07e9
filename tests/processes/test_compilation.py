import jax
import numpy as np
import pytest
from physics_common import density_fn
from support import no_background, showered

from jaxme.api.models import make_model
from jaxme.engine import compiled, schedule
from jaxme.engine.batch import batches
from jaxme.processes.lepton_jets.process import TOP_PAIRS


@pytest.mark.slow
def test_new_events_seeds_and_precisions_do_not_recompile(monkeypatch):
    density_fn(no_background())(showered()[:1])
    monkeypatch.delattr(compiled.Kernel, "_compile")
    for count, integration in ((5, {"seed": 7}), (40, {"precision": 0.05})):
        found = density_fn(no_background(integration=integration))(showered()[1:count])
        assert np.isfinite(found.log_density).all()


@pytest.mark.slow
def test_every_step_lowers_for_accelerators_in_float32(monkeypatch):
    """Each with the arguments of a real run, but with several lanes."""
    exported, real = {}, compiled.Kernel.__call__

    def spy(kernel, *arguments):
        if kernel.fn.__name__ not in exported:
            leaves, tree = jax.tree.flatten(
                [None if s else a for a, s in zip(arguments, kernel.is_static, strict=False)]
            )

            def on_leaves(*arrays):
                rows = zip(arguments, tree.unflatten(arrays), kernel.is_static, strict=False)
                given = [(8 if a == 1 else a) if static else value for a, value, static in rows]
                return jax.tree.leaves(kernel.fn(*given))

            export_fn = jax.export.export(jax.jit(on_leaves), platforms=["cuda", "tpu"])
            exported[kernel.fn.__name__] = export_fn(*leaves).mlir_module()
        return real(kernel, *arguments)

    monkeypatch.setattr(compiled.Kernel, "__call__", spy)
    model = make_model(no_background())
    slots, problem = TOP_PAIRS.assignments(model, showered()[:2]), TOP_PAIRS.problem(model)
    ((batch, origin),) = batches(slots, slots.factor > 0, 384, "float32")
    run = schedule.Run(problem, schedule.make_level(problem), batch, origin)
    run.explore()
    run.refine()
    assert {"integrals", "adaptation", "judge_noise", "main_plan"} <= set(exported)
    assert not [name for name, text in exported.items() if "f64" in text]
