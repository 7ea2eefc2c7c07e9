"""Quick jet variations against new integrals of the same varied events.

Both give the shift of the uncalibrated fit to the preset's training sample's top pairs. Their
difference has the noise of the integrals, and is known far better than either.
"""

from dataclasses import replace

import numpy as np
import physics_common as common
import pools
import pyarrow.parquet as pq
import samples

import jaxme
from jaxme.analysis import objects, quick
from jaxme.analysis.buckets import read_sample
from jaxme.analysis.expectation import expect, joined
from jaxme.analysis.integrals import Integrals
from jaxme.analysis.patch import job_on, patch_near
from jaxme.analysis.plan import Change, Source, Systematic
from jaxme.analysis.pools import changed
from jaxme.analysis.variations import portion_of, stepped_portion
from jaxme.api.models import load_theory
from jaxme.inference.constraints import check_constraints
from jaxme.run.weights import Workers, prepare_job
from jaxme.run.workers import Job

CHANGES = {
    "b": Change(scale=0.02, flavour="b"),
    "resolution": Change(resolution=0.1),
    "soft": Change(scale=0.03, pt=(0, 40)),
}


def compare(pool, change, config, patch, response, plain):
    """The shift of m_t up by both methods, and their difference, each with its error."""
    systematic = Systematic("compared", jets=(change,))
    stepped, integrated = [], []
    for direction in objects.directions(systematic, 1):
        given = systematic, direction, config
        steps = quick.steps(pool, config, lambda raw, g=given: objects.jet_exponents(raw, *g))
        stepped.append(stepped_portion(patch, steps, response, plain))
        plain.borrow(response)
        varied = changed(pool, config, lambda raw, g=given: objects.varied(raw, *g))
        integrated.append(portion_of(patch, varied, plain))
    nominal = {"": portion_of(patch, pool.nominal, response)}
    before = expect(patch, nominal)
    first, second = (expect(patch, {"": joined(each)}) for each in (stepped, integrated))
    pairs = {"quick": (first, before), "integrated": (second, before)}
    pairs["difference"] = first, second
    return {
        name: [one.value[0] - other.value[0], np.linalg.norm((one.noise - other.noise)[:, 0])]
        for name, (one, other) in pairs.items()
    }


def main(argv=None):
    parser = samples.add_options(common.parser(__doc__, quick=False))
    parser.add_argument("preset")
    parser.add_argument("--rows", type=int, default=10**9, help="stored events; one bucket is used")
    parser.add_argument("--changes", nargs="+", choices=CHANGES, default=list(CHANGES))
    parser.add_argument("--no-background", action="store_true", help="leave out its density")
    options = parser.parse_args(argv)
    dilepton = "dilepton" in options.preset
    use = "dilepton_training" if dilepton else "training"
    path = options.output / f"quick_jets_{use}_{options.rows}.parquet"
    collider = pools.collider_of(options.preset)
    pq.write_table(samples.table(collider, use, options, options.rows), path)
    config = jaxme.load_config(options.preset, background={"enabled": not options.no_background})
    pool = next(read_sample("top pairs", [Source((str(path),))], config).pools())
    workers, patch = (
        Workers(options.jobs),
        patch_near(172, 1, config, check_constraints(config, ())),
    )
    job, header = job_on(patch, *prepare_job(Job(load_theory(config)), 0, {}, workers))
    jobs = replace(job, jet_response=True), job
    stores = [Integrals(options.output / "quick_jets", each, header, workers) for each in jobs]
    for name in options.changes:
        found = compare(pool, CHANGES[name], config, patch, *stores)
        found["events"] = len(pool.nominal.events)
        common.record(options.output, f"quick_jets_{options.preset}_{name}", found)


if __name__ == "__main__":
    common.run(main)
