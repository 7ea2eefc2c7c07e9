"""The configuration and the named parameters, as frozen records that check their own values."""

from jaxme.settings.config import Config
from jaxme.settings.model import model_differences, model_settings

__all__ = ["Config", "model_differences", "model_settings"]
