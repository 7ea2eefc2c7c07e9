"""From [detector] to its response."""

from jaxme.detector.plain import Plain
from jaxme.detector.response import Response
from jaxme.detector.showers.response import Showered
from jaxme.settings import Config


def response_of(config: Config) -> type[Response]:
    return Showered if config.detector.showers.enabled else Plain
