"""Varied event weights: from columns, or from the members of a set of parton densities."""

import re
from collections.abc import Iterator

import numpy as np

from jaxme.analysis.plan import Systematic
from jaxme.analysis.pools import Selected
from jaxme.detector.repeats import event_ids, event_label
from jaxme.errors import InputError
from jaxme.io.events.chunk import INCOMING
from jaxme.io.lhapdf import ErrorSet, read_error_set, read_pdf
from jaxme.physics.pdf import FLAVOURS, PdfGrid, xf_at_scales
from jaxme.settings import Config

#: NanoAOD stores these as factors on the event's weight.
_FACTORS = ("PSWeight", "LHEScaleWeight", "LHEPdfWeight", "LHEReweightingWeight")
#: No variation changes a sample's total by more than this factor.
_PLAUSIBLE = 3.0


def _parse(name: str) -> tuple[str, int | None]:
    """The column, and the place in its list for a name such as PSWeight[2]."""
    match = re.fullmatch(r"(.+)\[(\d{1,9})\]", name)
    return (match[1], int(match[2])) if match else (name, None)


def columns_for(systematic: Systematic) -> list[str]:
    """What must be read besides the events."""
    if systematic.pdf:
        return [systematic.members or INCOMING]
    return [_parse(name)[0] for name in systematic.weights]


def _as_weights(systematic: Systematic, name: str, values: np.ndarray, of: Selected) -> np.ndarray:
    """``values`` replace the events' weights, or are factors on them."""
    nominal = of.events.weight
    factors = systematic.factors
    if factors is None:
        factors = _parse(name)[0] in _FACTORS
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(f"{event_label(event_ids(vars(of.events), row))} has no number for {name}")
    weights = nominal * values if factors else values
    ratio = weights.sum() / nominal.sum()
    if not 1 / _PLAUSIBLE < ratio < _PLAUSIBLE:
        now, remedy = ("a factor on", "false") if factors else ("replacing", "true")
        raise InputError(
            f"{name}, taken as {now} the event's weight, makes the sample {ratio:.3g} times as "
            f"large. Should it have factors = {remedy}?"
        )
    return weights


def column_weights(systematic: Systematic, sign: int, selected: Selected) -> np.ndarray:
    """The weights of the variation up or down."""
    name = systematic.weights[0 if sign > 0 else 1]
    column, place = _parse(name)
    values = selected.extras[column]
    count = values.shape[1]
    if (place is None and count > 1) or (place or 0) >= count:
        raise InputError(f"{name} names no one weight: give {column}[0] to {column}[{count - 1}]")
    return _as_weights(systematic, name, values[:, place or 0], selected)


def member_weights(
    systematic: Systematic, selected: Selected, config: Config
) -> Iterator[np.ndarray]:
    """For each member but the central one, w f_member(x1) f_member(x2) / f_0(x1) f_0(x2)."""
    members = read_error_set(systematic.pdf)
    if systematic.members:
        values = _stored_members(systematic.members, selected, members)
    else:
        values = _luminosities(members, selected, config)
    central = next(values)
    if not (np.isfinite(central) & (central != 0)).all():
        row = int(np.argmin(np.isfinite(central) & (central != 0)))
        label = event_label(event_ids(vars(selected.events), row))
        raise InputError(f"{label} has no weight under the central member of {systematic.pdf}")
    for number, member in enumerate(values, 1):
        if not np.isfinite(member).all():
            raise InputError(f"some events have no number for member {number} of {systematic.pdf}")
        yield selected.events.weight * member / central


def _stored_members(column: str, selected: Selected, members: ErrorSet) -> Iterator[np.ndarray]:
    values = selected.extras[column]
    if values.shape[1] != members.size:
        raise InputError(
            f"{column} has {values.shape[1]} weights an event, but {members.name} has "
            f"{members.size} members with the central one"
        )
    return iter(values.T)


def _luminosities(members: ErrorSet, selected: Selected, config: Config) -> Iterator[np.ndarray]:
    x1, x2, first, second, scale = selected.extras[INCOMING].T
    codes = np.array([first, second])
    codes[codes == 0] = 21
    x = np.array([x1, x2])
    if not (np.isin(codes, FLAVOURS).all() and (x > 0).all() and (x <= 1).all()):
        raise InputError("an incoming parton is no quark or gluon, or its x is not within 0 to 1")
    if not (scale > 0).all():
        raise InputError("an event's factorisation scale is not above 0")
    index = np.where(codes == 21, 0, codes).astype(int) + FLAVOURS.index(21)
    if config.collider.beams == "ppbar":
        index[1] = len(FLAVOURS) - 1 - index[1]
    for member in range(members.size):
        grid = read_pdf(str(members.folder / str(member)))
        _check_range(grid, x, scale, members.name)
        one, other = (xf_at_scales(grid, x[beam], scale, index[beam]) for beam in (0, 1))
        yield one * other


def _check_range(grid: PdfGrid, x: np.ndarray, scale: np.ndarray, name: str) -> None:
    low, high = np.exp(grid.log_q2[[0, -1]] / 2)
    if x.min() < np.exp(grid.log_x[0]) or scale.min() < low or scale.max() > high:
        raise InputError(
            f"{name} does not cover the events' x from {x.min():.3g}, or their scales from "
            f"{scale.min():.4g} to {scale.max():.4g} GeV"
        )


def pdf_errors(members: ErrorSet, shifts: np.ndarray) -> tuple[float, float]:
    """(up, down) at 68% from each further member's shift d, by the recipes of arXiv:1412.7420.

    replicas      the standard deviation of d
    symmhessian   sqrt(sum of d^2)
    hessian       up = sqrt(sum over pairs of max(d+, d-, 0)^2), and down likewise

    Each pair of members for a further parameter, such as alpha_s, adds (d+ - d-) / 2 in quadrature.
    """
    core, pairs = np.split(shifts, [len(shifts) - 2 * members.parameters])
    if members.recipe == "replicas":
        variances = np.full(2, core.var(ddof=1))
    elif members.recipe == "symmhessian":
        variances = np.full(2, core @ core)
    else:
        each = core.reshape(-1, 2)
        ends = np.array([each.max(axis=1, initial=0), each.min(axis=1, initial=0)])
        variances = (ends**2).sum(axis=1)
    further = ((pairs[0::2] - pairs[1::2]) ** 2).sum() / 4
    # The spread of replicas is one standard deviation, whatever level the set states.
    core_sigmas = 1.0 if members.recipe == "replicas" else members.sigmas
    up, down = np.sqrt(variances / core_sigmas**2 + further / members.sigmas**2)
    return float(up), -float(down)
