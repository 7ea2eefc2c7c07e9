"""Top pairs or ttH at 13 TeV from Pythia 8, underlying event on, through a card of Delphes's own.

    micromamba create -y -p delphes -c conda-forge delphes
    python experiments/delphes_samples.py delphes folder training calibration_172.5

A sample is a row of ROOT files, as Delphes writes them, and those that exist are kept. An event
takes 7 to 15 ms, and 15 kB with its truth. One W decays to an electron or a muon, and the other to
quarks. The lepton's charge alternates from file to file.
"""

import argparse
import os
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

EVENTS_PER_FILE = 5000
RECONSTRUCTED = ("Jet", "Electron", "Muon", "MissingET")
#: In this order, after the nominal weight, in the branch Weight.Weight
SHOWER_WEIGHTS = (
    "fsr_up fsr:muRfac=0.707",
    "fsr_down fsr:muRfac=1.414",
    "isr_up isr:muRfac=0.5",
    "isr_down isr:muRfac=2",
)
PRUNING = """
module StatusPidFilter Pruning {
  set InputArray Delphes/allParticles
  set OutputArray kept
  set PTMin 0
}
"""


@dataclass(frozen=True)
class Sample:
    first_seed: int
    files: int
    mt: float = 172.5
    card: str = "CMS"
    truth: bool = False
    shower_weights: bool = False
    higgs: bool = False  # one that decays to b quarks


SAMPLES = {
    "training": Sample(1000, 32, truth=True),
    "calibration_165": Sample(2000, 8, mt=165),
    "calibration_172.5": Sample(3000, 12, shower_weights=True),
    "calibration_180": Sample(4000, 8, mt=180),
    "data": Sample(5000, 2, mt=174.2),
    "atlas_training": Sample(6000, 4, card="ATLAS", truth=True),
    "atlas_165": Sample(7000, 6, mt=165, card="ATLAS"),
    "atlas_180": Sample(8000, 6, mt=180, card="ATLAS"),
    "tth": Sample(9000, 4, higgs=True),
    "against_tth": Sample(10000, 30),
}


def card_text(shipped, sample, seed):
    """The card as it ships, writing only what jaxme reads."""
    lines = [f"set RandomSeed {seed}"]
    for line in shipped.splitlines():
        branch = re.match(r"\s*add Branch \S+ (\S+)", line)
        if line.strip() == "TreeWriter":
            lines += ["  Pruning", line]
        elif not branch or branch[1] in RECONSTRUCTED:
            lines.append(line)
        elif branch[1] == "Particle" and sample.truth:
            lines.append("  add Branch Pruning/kept Particle GenParticle")
    return "\n".join(lines) + PRUNING


def pythia_text(sample, seed):
    leptonic, hadronic = ("Pos", "Neg") if seed % 2 else ("Neg", "Pos")
    process = ["Top:gg2ttbar = on", "Top:qqbar2ttbar = on"]
    if sample.higgs:
        process = ["HiggsSM:gg2Httbar = on", "HiggsSM:qqbar2Httbar = on"]
        process += ["25:m0 = 125", "25:onMode = off", "25:onIfAny = 5"]
    lines = [
        f"Main:numberOfEvents = {EVENTS_PER_FILE}",
        "Beams:eCM = 13000",
        *process,
        f"6:m0 = {sample.mt}",
        "24:onMode = off",
        f"24:on{leptonic}IfAny = 11 13",
        f"24:on{hadronic}IfAny = 1 2 3 4 5",
        "Random:setSeed = on",
        f"Random:seed = {seed}",
        "Print:quiet = on",
    ]
    if sample.shower_weights:
        lines.append("UncertaintyBands:doVariations = on")
        lines.append(f"UncertaintyBands:List = {{{', '.join(SHOWER_WEIGHTS)}}}")
    return "\n".join(lines) + "\n"


def simulate(path, sample, seed, delphes):
    """One file. It has its name only once it is whole."""
    shipped = (delphes / "cards" / f"delphes_card_{sample.card}.tcl").read_text()
    tables = next(delphes.glob("share/[Pp]ythia8*/xmldoc"))
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        Path(scratch, "card.tcl").write_text(card_text(shipped, sample, seed))
        Path(scratch, "pythia.cmnd").write_text(pythia_text(sample, seed))
        subprocess.run(
            [delphes / "bin" / "DelphesPythia8", "card.tcl", "pythia.cmnd", "events.root"],
            cwd=scratch,
            env=os.environ
            | {"PYTHIA8DATA": str(tables), "PATH": f"{delphes / 'bin'}:{os.environ['PATH']}"},
            check=True,
            capture_output=True,
        )
        Path(scratch, "events.root").rename(path)


def paths(use, folder, delphes=None, numbers=None):
    """The sample's files, or those of these ``numbers``. Missing ones need ``delphes``."""
    sample, found = SAMPLES[use], []
    for number in range(sample.files) if numbers is None else numbers:
        path = folder.resolve() / f"{use}_{number:02}.root"
        if not path.exists():
            if delphes is None:
                raise SystemExit(f"{path} is missing: make it with delphes_samples.py")
            folder.mkdir(parents=True, exist_ok=True)
            simulate(path, sample, sample.first_seed + number, delphes.resolve())
        found.append(path)
    return found


def main(argv=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("delphes", type=Path, help="the conda environment that holds Delphes")
    parser.add_argument("folder", type=Path)
    parser.add_argument("samples", nargs="+", choices=SAMPLES)
    parser.add_argument("--files", nargs="+", type=int, help="only these, counted from 0")
    options = parser.parse_args(argv)
    for use in options.samples:
        paths(use, options.folder, options.delphes, options.files)


if __name__ == "__main__":
    main()
