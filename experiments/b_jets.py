"""Does b_scale take up a shift of the b jets in showered events, and so protect m_t?

The table needs jetN_flavour, and jets below the pT cut. Its true b jets are scaled, the missing
momentum follows, and the selection is applied again. Both versions hold nearly the same events, so
the errors of the shifts come from a jackknife over them.
"""

import numpy as np
import physics_common as common
import pyarrow.parquet as pq
import samples

import jaxme

GROUPS = 20


def with_b_jets_scaled(table, factor):
    columns = dict(table)
    missing = table["met_pt"] * np.exp(1j * table["met_phi"])
    for jet in (name.removesuffix("_flavour") for name in table if name.endswith("_flavour")):
        scale = np.where(table[f"{jet}_flavour"] == 5, factor, 1)
        columns[f"{jet}_pt"] = scale * table[f"{jet}_pt"]
        columns[f"{jet}_mass"] = scale * table[f"{jet}_mass"]
        added = (scale - 1) * table[f"{jet}_pt"] * np.exp(1j * table[f"{jet}_phi"])
        missing = missing - np.nan_to_num(added)
    return columns | {"met_pt": np.abs(missing), "met_phi": np.angle(missing)}


def fits(weights):
    free = jaxme.fit(weights)
    fixed = jaxme.fit(weights, fixed={"b_scale": 1})
    return np.array([free.parameters["b_scale"]["value"], free.mt, fixed.mt])


def main(argv=None):
    parser = samples.add_options(common.parser(__doc__))
    parser.add_argument("sample", nargs="?", help="showered top pairs in Parquet; else simulated")
    parser.add_argument("--events", type=int, default=6000, help="before the selection")
    parser.add_argument("--factor", type=float, default=1.03)
    options = parser.parse_args(argv)
    count = 100 if options.quick else options.events
    path = options.sample or samples.path("tevatron", "calibration_172.5", options, count)
    whole = pq.read_table(path)
    table = {name: whole[name].to_numpy() for name in whole.column_names}
    # A sample of many masses gives the events nearest to the middle of the grid.
    distance = np.abs(table.get("true_mt", np.zeros(len(whole))) - 172.5)
    rows = np.sort(np.argsort(distance, kind="stable")[:count])
    table = {name: column[rows] for name, column in table.items()}
    before, after = (
        common.kept_weights(
            options.output / f"b_jets_{len(rows)}_{factor}.parquet",
            lambda factor=factor: with_b_jets_scaled(table, factor),
            "tevatron",
            parameters=["b_scale"],
        )
        for factor in (1.0, options.factor)
    )
    shifts = [
        fits(after[after.event % GROUPS != group]) - fits(before[before.event % GROUPS != group])
        for group in range(GROUPS)
    ]
    numbers = {
        "events": [len(before), len(after)],
        "names": ["b_scale", "mt with b_scale free", "mt with b_scale fixed"],
        "before": fits(before),
        "shifts": fits(after) - fits(before),
        "shift_errors": np.sqrt(GROUPS - 1) * np.std(shifts, axis=0),
        "fit_before": jaxme.fit(before).as_dict(),
    }
    return common.record(options.output, "b_jets", numbers)


if __name__ == "__main__":
    common.run(main)
