"""What Python and the schemes' compiled loops agree on, and the calls between them."""

import ctypes
import hashlib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .. import native

HUGE = 1e100  # a state past this has blown up


def _arguments(*groups: tuple[str, str]) -> dict[str, str]:
    return {name: kind for kind, names in groups for name in names.split()}


EVALUATE = _arguments(
    ("int", "model part count"),
    ("real*", "frames"),
    ("int", "width"),
    ("real*", "held"),
    ("int", "held_count"),
    ("real*", "constants out"),
    ("int", "size"),
)
ADVANCE = _arguments(
    ("int", "model first last block states width held_count feeds carries stride"),
    ("int*", "operator_at tap_signal event_ends"),
    ("real*", "constants events lags weights frames held record opening sources sums probe history scratch"),
)
_ENTRIES = {"evaluate": EVALUATE, "advance": ADVANCE}


@cache
def _entry(name: str) -> Any:
    here = Path(__file__)
    version = hashlib.sha256(here.read_bytes() + here.with_name("compiled.py").read_bytes()).hexdigest()
    source = f"# {version}\nfrom {__package__}.compiled import compile_entry\nentry = compile_entry({name!r})\n"
    address = native.load(source, "compiling a published scheme, once (a few seconds)")
    return ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * len(_ENTRIES[name]))(address)


class Call:
    """A compiled loop with some of its arguments set. It keeps their arrays alive."""

    def __init__(self, name: str, arguments: Mapping[str, Any]) -> None:
        self._function, self._kinds, self._arrays = _entry(name), _ENTRIES[name], dict(arguments)
        self._values = dict.fromkeys(self._kinds, 0)
        for key, value in arguments.items():
            if isinstance(value, np.ndarray):
                assert value.flags.c_contiguous
                assert value.dtype == (np.int64 if self._kinds[key] == "int*" else np.float64)
            self._values[key] = value.ctypes.data if isinstance(value, np.ndarray) else int(value)

    def __call__(self, **numbers: int) -> int:
        return self._function(*(self._values | numbers).values())
