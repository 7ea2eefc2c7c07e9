"""Tabulate CTEQ6L1, as Pythia 8 evaluates it, into the LHAPDF6 member file that jaxme ships.

CTEQ6L1: J. Pumplin, D. R. Stump, J. Huston, H. L. Lai, P. Nadolsky and W. K. Tung,
JHEP 07 (2002) 012. Needs `pip install --only-binary :all: pythia8mc`.

    python experiments/tabulate_cteq6l1.py jaxme/data/CTEQ6L1_0000.dat.gz
"""

import gzip
import sys
from pathlib import Path

import numpy as np
import pythia8mc

from jaxme.physics.pdf import FLAVOURS


def main(output: str) -> None:
    pythia = pythia8mc.Pythia("", False)
    for setting in ("PDF:pSet = 8", "Top:qqbar2ttbar = on", "Print:quiet = on"):
        pythia.readString(setting)
    pythia.init()
    proton = pythia.getPDFPtr(2212)
    xs = np.concatenate([np.geomspace(1e-6, 0.1, 70, endpoint=False), np.linspace(0.1, 1, 73)])
    scales = np.geomspace(5, 1e4, 24)
    lines = ["# CTEQ6L1 (Pumplin et al., JHEP 07 (2002) 012), tabulated from Pythia 8.317"]
    lines += ["PdfType: central", "Format: lhagrid1", "ForcePositive: 1", "---"]
    lines += [" ".join(f"{value:.10g}" for value in row) for row in (xs, scales, FLAVOURS)]
    for x in xs:
        for q in scales:
            values = (proton.xf(code, x, q * q) if x < 1 else 0 for code in FLAVOURS)
            lines.append(" ".join(f"{value:.6g}" for value in values))
    Path(output).write_bytes(gzip.compress("\n".join([*lines, "---", ""]).encode(), mtime=0))


if __name__ == "__main__":
    main(sys.argv[1])
