"""numba's cache of machine code, made safe against a damaged file and against stale helpers."""

import hashlib
import marshal
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any

from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):
    """Whatever goes wrong with it, the kernel is compiled anew."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a file that was cut short can trip pickle in any way
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):  # a full disk
            super().save_overload(*arguments)

    def _index_key(self, *arguments: Any) -> Any:
        """numba looks only at the kernel's own file."""
        return super()._index_key(*arguments), _digest_of_helpers(self._py_func)


def _digest_of_helpers(function: Callable[..., Any]) -> str:
    """Of the functions and numbers that it takes from its module, and that those take in turn."""
    digest, due, seen = hashlib.sha256(), [function], {function}
    while due:
        own = due.pop()
        code = own.__code__
        constants = [each for each in code.co_consts if isinstance(each, int | float)]
        digest.update(code.co_code + marshal.dumps((code.co_names, constants), 2))
        for value in map(own.__globals__.get, code.co_names):
            if isinstance(value, FunctionType) and value not in seen:
                seen.add(value)
                due.append(value)
            elif hasattr(value, "__float__") and not isinstance(value, type):
                digest.update(repr(value).encode())
    return digest.hexdigest()
