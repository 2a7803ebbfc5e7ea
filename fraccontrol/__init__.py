"""Design and test controllers on epidemic models with memory and delay.

The public names are listed in `__init__.pyi`. Each is imported on first use, which keeps start-up short.
"""

import lazy_loader

from .version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
