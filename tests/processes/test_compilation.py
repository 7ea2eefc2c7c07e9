import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from physics_common import density_fn
from support import ROOT, no_background, showered

from jaxme.api.models import make_model
from jaxme.engine import kernel, queue
from jaxme.engine.tally import Tally
from jaxme.processes.lepton_jets.process import TOP_PAIRS


def arguments():
    model = make_model(no_background())
    slots, problem = TOP_PAIRS.assignments(model, showered()[:2]), TOP_PAIRS.problem(model)
    tally = Tally(problem, slots, 2, np.array([168.0, 176.0]), np.ones(1))
    task = kernel.Task(slots.data, tally.maps, slots.key, np.full((24, 2, 1), 1e-6))
    return kernel.Block(problem.integrand), tally.shared, (task, np.zeros(24, np.uint32))


def test_new_events_seeds_and_precisions_do_not_recompile():
    density_fn(no_background())(showered()[:1])
    before = queue.compiled(queue.drain, "block_fn", "lanes")._cache_size()
    for count, integration in ((5, {"seed": 7}), (30, {"precision": 0.05})):
        density_fn(no_background(integration=integration))(showered()[1:count])
    assert queue.compiled(queue.drain, "block_fn", "lanes")._cache_size() == before


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_kernel_lowers_in_float32(platform):
    block_fn, shared, items = arguments()
    fn = jax.jit(lambda items, count: queue.drain(block_fn, 8, shared, items, count))
    exported = jax.export.export(fn, platforms=[platform])(items, np.int32(24))
    assert exported.platforms == (platform,) and "xf64" not in exported.mlir_module()


def sharded_matches_the_queue():
    block_fn, shared, items = arguments()
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("items",))
    spread = jax.device_put(
        items, jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("items"))
    )
    sums = jax.jit(jax.vmap(block_fn, (None, 0)))(jax.device_get(shared), spread)[0]
    assert len(sums.sharding.device_set) == 4
    # The layout that an accelerator gets: several items side by side.
    queue.batching_for = lambda platform: queue.Batching(16, 8)
    work = queue.run_blocks(
        block_fn, shared, items[0], np.zeros(24, int), np.ones(24, int), "float32"
    )
    np.testing.assert_allclose(
        sums, np.concatenate([found[0] for _, found in work]), rtol=0.01, atol=1e-5 * sums.max()
    )


def test_the_kernel_runs_sharded_over_four_devices():
    env = {
        **os.environ,
        "XLA_FLAGS": "--xla_force_host_platform_device_count=4",
        "PYTHONPATH": os.pathsep.join(str(ROOT / name) for name in ("tests", "experiments")),
    }
    done = subprocess.run([sys.executable, __file__], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    sharded_matches_the_queue()
