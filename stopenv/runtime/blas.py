"""A limit of one BLAS thread, which avoids oversubscription and keeps the order of sums fixed.

Under MKL and OpenMP a limit holds only for the thread that sets it, so each thread sets its own.
"""

import sys
import threading
from contextlib import ExitStack

from threadpoolctl import ThreadpoolController


class Limit:
    """A limit of one BLAS thread.

    Its owner calls `renew` and `lift`, and every other thread calls `join` before it works.
    """

    def __init__(self) -> None:
        self._libraries: ThreadpoolController | None = None
        self._modules = 0  # how many were imported when the libraries were last listed
        self._undo, self._thread = ExitStack(), threading.local()

    def renew(self) -> None:
        """Limit any BLAS that a problem's own imports have loaded since the last call."""
        if self._modules != len(sys.modules):
            self._modules = len(sys.modules)
            libraries = ThreadpoolController().select(user_api="blas")
            self._undo.enter_context(libraries.limit(limits=1))
            self._libraries = libraries

    def join(self) -> None:
        """Limit this thread, in only those libraries whose earlier limit `lift` will put back."""
        libraries = self._libraries
        if libraries is not None and libraries is not getattr(self._thread, "limited", None):
            self._thread.limited = libraries
            libraries.limit(limits=1)

    def lift(self) -> None:
        self._libraries = None
        self._undo.close()
