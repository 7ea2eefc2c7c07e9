"""Time jaxme on this machine. Each part prints its numbers and saves them as it ends.

    methods    the paper's three algorithms, vegas and the fast method, at equal true error
    madweight  the job on which MadWeight was timed
    default    top pairs and W + jets at the default effort, and the compilation
    host       the host's own work, which limits what an accelerator can gain
    parameters what each named parameter adds
    kernel     the signal's time for each point
    pseudo     pseudo-experiments against a NumPy and SciPy loop
    scale      time and peak memory of `jaxme weights` at two sizes
    workers    two workers against one, and the cost of scheduling a chunk with Dask

The events are the shipped showered ones unless --sample names a file. For honest compilation
times the persistent cache is not used, except by `scale` and `workers`.
"""

import os

os.environ.setdefault("PJRT_NPROC", "1")  # before JAX starts: one thread, as in the command line

import physics_common as common
from benchmarks import methods, processes, throughput

PARTS = {
    "methods": methods.compare,
    "madweight": throughput.madweight,
    "default": throughput.default,
    "host": throughput.host,
    "parameters": throughput.parameters,
    "kernel": throughput.kernel,
    "pseudo": throughput.pseudo,
    "scale": processes.scale,
    "workers": processes.workers,
}


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--sample", help="showered top-pair events")
    parser.add_argument("--events", type=int, default=16, help="how many for `methods`")
    return common.run_parts("benchmark", PARTS, parser, argv)


if __name__ == "__main__":
    main()
