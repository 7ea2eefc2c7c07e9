import inspect
import subprocess
import sys

import jax
import pandas as pd
import pytest
from support import DATA, DEMO, ROOT

import jaxme


def signatures():
    """Each public name with its parameters and their defaults."""

    def parameters(fn):
        signature = inspect.signature(fn)
        plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
        return str(signature.replace(parameters=plain, return_annotation=signature.empty))

    values = {name: getattr(jaxme, name) for name in jaxme.__all__}
    return [name + (parameters(v) if inspect.isfunction(v) else "") for name, v in values.items()]


def test_the_public_interface_is_pinned_and_documented():
    assert signatures() == (DATA / "public_api.txt").read_text().splitlines()
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in jaxme.__all__ if f"`{name}" not in page] == []


def test_the_numerical_core_needs_no_file_or_plot_library():
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['pyarrow', 'matplotlib', 'click', 'tqdm']));"
        "import jax, jaxme.processes.weigh, jaxme.inference.fit, jaxme.detector.fit, jaxme.qmc;"
        "assert not jax.config.jax_enable_x64"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_arrays_give_the_result_of_the_file_and_a_bad_event_changes_no_other():
    frame = pd.read_parquet(DEMO)[:21]
    frame.loc[20, "jet2_pt"] = -5.0
    arrays = jaxme.measure({name: column.to_numpy() for name, column in frame.items()})
    assert arrays.mt == pytest.approx(jaxme.measure(DEMO, max_events=20).mt, abs=1e-9)
    assert f"event {frame.event[20]} was left out" in arrays.warnings[0]
    assert not jax.config.jax_enable_x64


def test_the_ratio_separates_the_processes():
    weights = jaxme.compute_weights(DEMO, max_events=120)
    ratio, top = weights.log_ratio(), weights.event < 1000
    assert (ratio[top][:, None] > ratio[~top]).mean() > 0.8
