"""The matrix element method in JAX: the top mass and jet energy scale from top-pair events.

The names in ``__init__.pyi`` are the public interface, with those of ``jaxme.qmc``. They are
imported on first use, so that ``jaxme --help`` does not wait for JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
