"""The likelihood that is fitted: the sum of the channels', each seen through its calibration."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxme.errors import InputError
from jaxme.inference.calibration import Calibration, holds_scale, response_of
from jaxme.inference.constraints import Constraints
from jaxme.inference.sample import Surfaces
from jaxme.inference.space import Space, interpolate, make_space


class ChannelMaps(NamedTuple):
    """If the truth is x, each channel's own fit finds ``shifts + slopes @ x``."""

    shifts: np.ndarray  # (channels, dimensions)
    slopes: np.ndarray  # (channels, dimensions, dimensions)

    def seen(self, x: np.ndarray) -> np.ndarray:
        return self.shifts + self.slopes @ x


class Target(NamedTuple):
    """ln L(x) = the sum over the included channels of their ln L at what they see."""

    space: Space
    values: np.ndarray  # (nodes,)
    included: np.ndarray  # (channels,), 0 or 1
    maps: ChannelMaps


def plain_maps(channels: int, space: Space) -> ChannelMaps:
    size = len(space.names)
    return ChannelMaps(np.zeros((channels, size)), np.tile(np.eye(size), (channels, 1, 1)))


def plain_target(surfaces: Surfaces, channels: Sequence[int]) -> Target:
    """These channels, uncalibrated."""
    count = len(surfaces.values)
    included = np.isin(np.arange(count), channels).astype(float)
    maps = plain_maps(count, surfaces.space)
    return Target(surfaces.space, included @ surfaces.values, included, maps)


def calibrated_places(calibration: Calibration, space: Space) -> list[int]:
    """The dimensions of the space that the calibration's vectors stand for."""
    return [space.names.index(name) for name in calibration.names]


def _hold_scale(maps: ChannelMaps, channel: int, calibration: Calibration) -> None:
    """The channel's own fit stays at one k, so the true k acts only through its response in m_t.

    All channels get their mean d m_t / d k. Otherwise the noise in their slopes would seem to
    measure k, from how far their masses disagree.
    """
    responses = calibration.channels.values()
    ratios = [each.slopes[0, 1] / each.slopes[0, 0] for each in responses]
    precisions = [1 / max(each.covariance[2, 2], 1e-30) for each in responses]
    slopes, shifts = maps.slopes[channel], maps.shifts[channel]
    change = slopes[0, 0] * np.average(ratios, weights=precisions) - slopes[0, 1]
    slopes[0, 1] += change
    shifts[0] -= change * response_of(calibration, channel).pivot[1]
    slopes[1] = 0
    shifts[1] = calibration.fixed["kjes"]


def calibrated_maps(calibration: Calibration, space: Space) -> ChannelMaps:
    known = calibration.config.selection.all_channels
    maps, places = plain_maps(len(known), space), calibrated_places(calibration, space)
    for name, response in calibration.channels.items():
        channel, pivot = known.index(name), np.array(response.pivot)
        maps.slopes[channel][np.ix_(places, places)] = response.slopes
        maps.shifts[channel][places] = pivot + response.offset - response.slopes @ pivot
        if holds_scale(calibration):
            _hold_scale(maps, channel, calibration)
    return maps


def calibrated_target(
    surfaces: Surfaces, channels: Sequence[int], calibration: Calibration, constraints: Constraints
) -> Target:
    """These channels as functions of the true values, on a grid that covers what both can see."""
    target = plain_target(surfaces, channels)
    fitted = surfaces.space
    maps = calibrated_maps(calibration, fitted)
    spans = []
    for channel in channels:
        response = response_of(calibration, channel)
        pivot = np.array(response.pivot)
        reach = fitted.ranges[:2] - (pivot + response.offset)[:2, None]
        spans.append(pivot[:2, None] + reach / np.diag(response.slopes)[:2, None])
    axes = []
    for i, name in enumerate(fitted.names[:2]):
        low = max(span[i, 0] for span in spans)
        high = min(span[i, 1] for span in spans)
        if not low < high:
            raise InputError(f"the calibrated channels share no range of {name}; widen grid.{name}")
        asked = constraints.fixed.get(name, constraints.priors.get(name, (low,))[0])
        axes.append(np.linspace(min(low, asked), max(high, asked), fitted.shape[1 + i]))
    space = make_space(axes[0], axes[1], fitted.parameters)
    values = np.zeros_like(target.values)
    for channel in channels:
        points = maps.shifts[channel] + space.nodes() @ maps.slopes[channel].T
        values += interpolate(fitted, surfaces.values[channel], points)
    return target._replace(space=space, values=values, maps=maps)
