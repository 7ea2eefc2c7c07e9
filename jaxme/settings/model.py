"""The settings that say what is computed, in one form for each meaning."""

from dataclasses import asdict
from typing import Any

from jaxme.settings.config import Config

#: As opposed to how, where on the grid, or from which file.
MODEL_SECTIONS = ("collider", "physics", "background", "detector", "selection")


def _flat(table: dict[str, Any], prefix: str) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        name = f"{prefix}.{key}"
        flat |= _flat(value, name) if isinstance(value, dict) else {name: value}
    return flat


def _idle(config: Config) -> tuple[str, ...]:
    """The keys that a switch elsewhere leaves without effect, and two that an ``Identity`` covers.

    One that ends in a dot stands for its whole table.
    """
    detector, cuts = config.detector, config.selection
    one_lepton, no_extra_jets = not cuts.is_dilepton, cuts.max_jets == cuts.least_jets
    switches = {
        ("physics.pdf", "detector.showers.fsr"): True,
        ("physics.alpha_s_mz",): config.physics.alpha_s != "running",
        ("physics.quarks", "physics.quark_beam"): "qq" not in config.physics.processes,
        ("background.parton_pt_min", "background.scale"): not config.background.enabled,
        ("detector.stray.median_pt", "detector.stray.log_width"): detector.stray.fraction == 0,
        ("detector.pair_pt.widths", "detector.pair_pt.weights"): not detector.pair_pt.enabled,
        ("detector.leptons.electron", "detector.leptons.muon"): not detector.leptons.smear,
        ("detector.leptons.muon_variable",): not detector.leptons.smear,
        ("selection.extra_jets",): no_extra_jets,
        ("selection.topology", "selection.lepton_pair_mass", "selection.z_window"): one_lepton,
        ("selection.min_jets",): not cuts.has_own_min_jets,
        ("detector.radiation.",): not cuts.has_radiation,
        ("detector.stray.",): detector.showers.enabled,
        ("detector.met.",): detector.showers.enabled and one_lepton,  # Z + jets read it.
        ("detector.showers.",): not detector.showers.enabled,
    }
    return tuple(key for keys, idle in switches.items() if idle for key in keys)


def model_settings(config: Config, *more_sections: str) -> dict[str, Any]:
    """Dotted keys and their values, with sets in order and without what has no effect."""
    settings: dict[str, Any] = {}
    for name in (*MODEL_SECTIONS, *more_sections):
        settings |= _flat(asdict(getattr(config, name)), name)
    for key in ("physics.processes", "physics.quarks", "selection.leptons"):
        settings[key] = tuple(sorted(settings[key]))
    for prefix in ("detector.pair_pt", "detector.met"):
        components = sorted(
            zip(settings[f"{prefix}.widths"], settings[f"{prefix}.weights"], strict=True)
        )
        settings[f"{prefix}.widths"], settings[f"{prefix}.weights"] = zip(*components, strict=True)
    idle = _idle(config)
    tables = tuple(key for key in idle if key.endswith("."))
    return {k: v for k, v in settings.items() if k not in idle and not k.startswith(tables)}


def model_differences(first: Config, second: Config, *more_sections: str) -> list[str]:
    """The keys at which two configurations describe different models, the PDF set aside."""
    one = model_settings(first, *more_sections)
    other = model_settings(second, *more_sections)
    # A key that only one has comes with a switch that differs, and is named by that.
    keys = [key for key in one if key in other and one[key] != other[key]]
    if first.detector.showers.enabled != second.detector.showers.enabled:
        keys.insert(0, "detector.showers.enabled")
    if first.selection.topology != second.selection.topology:
        keys.insert(0, "selection.topology")
    if first.selection.has_own_min_jets != second.selection.has_own_min_jets:
        keys.insert(0, "selection.min_jets")
    return keys
