"""Making a user's model into a callback for the general solver, and reporting its faults."""

import linecache
import math
import re
import traceback
from collections.abc import Callable, Iterable
from functools import lru_cache
from types import FunctionType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np

from gridclear.errors import InputError
from gridclear.kernels.demand.families import KernelCurve
from gridclear.kernels.general.customers import (
    ALPHA,
    FIRST_PARAMETER,
    P1,
    P2,
    DemandFunction,
    call_demand,
    is_sound,
    make_callback,
    new_work,
)
from gridclear.kernels.runtime.callbacks import Callback
from gridclear.kernels.runtime.interpreter import with_ieee_constants
from gridclear.model.checks import format_value
from gridclear.model.closures import copy_function
from gridclear.model.customers import ModelSnapshot
from gridclear.model.demand.curve import Demand, kernel_curve
from gridclear.solvers.ieee_floats import IEEE_MATH, as_ieee

_CALLS_REPEATED = 64  # This many calls are made twice, to find a function that is random.
_AGREEMENT = 1e-5  # Compiled code may round otherwise, which matters most just beside θ = 0 and 1.


class CompileError(InputError):
    """Numba cannot compile a user's function."""


class UserModel:
    """A model's function, ready for kernels to call."""

    def __init__(self, snapshot: ModelSnapshot) -> None:
        if snapshot.pickled is None:
            raise snapshot.absence_error()
        self._snapshot, self._function = snapshot, cloudpickle.loads(snapshot.pickled)
        self._files: set[str] = set()  # those that the user's functions are in
        self._compiled: list[Any] = []  # An address is valid only while its code is held.
        self.curves: list[Demand] = []  # those that the function holds as globals
        self._n_calls = self.n_rows_compared = 0
        self._call, read = self._adapters(self._for_python, self._with_ieee_constants)
        interpreted = with_ieee_constants(make_callback(self.call, read))  # type: ignore[arg-type]
        self.callback = Callback(interpreted, self._compile)

    def call(self, *arguments: Any) -> tuple[float, float]:
        """Return d1 and d2 from plain Python, or raise InputError that names the cell."""
        try:
            result = self._call_with_ieee_floats(*arguments)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            own = [(f.filename, f.lineno) for f in frames if f.filename in self._files]
            cause = f"{type(error).__name__}: {error}".rstrip(".: ").replace("IeeeFloat", "float")
            if "as an integer" in cause or "indices" in cause:
                cause += ". Every parameter is a float, so write int(n)"
            raise InputError(
                f"The model {self._snapshot.name} fails at {self._describe(*arguments)}"
                f"{self._describe_line(*own[-1]) if own else ''}. {cause}. Correct the function."
            ) from error
        if not (
            isinstance(result, tuple | list) and len(result) == 2 and all(map(_is_real, result))
        ):
            raise InputError(
                f"The model {self._snapshot.name} returns {result!r:.60} at "
                f"{self._describe(*arguments)}. Return two numbers: the customers at p1, and at p2."
            )
        early, late = map(np.float64, result)
        if not is_sound(early, late):
            remedy = "Keep each from falling below 0, as max(x, 0.0) does"
            if not np.isfinite(early + late):
                remedy = "Look for 0/0, 0 × inf or inf − inf, above all where θ is 0 or 1"
            raise InputError(
                f"The model {self._snapshot.name} gives {early:.6g} customers at p1 and {late:.6g} "
                f"at p2, at {self._describe(*arguments)}. Both must be finite and not negative. "
                f"{remedy}."
            )
        self._n_calls += 1
        is_repeated = self._n_calls <= _CALLS_REPEATED
        if is_repeated and tuple(self._call_with_ieee_floats(*arguments)) != (early, late):
            raise InputError(
                f"The model {self._snapshot.name} gives other values each time, at "
                f"{self._describe(*arguments)}. Return expected demands, with no random numbers."
            )
        return early, late

    def compare_compiled(self, curve: KernelCurve, work: np.void, positions: Iterable[int]) -> bool:
        """Return whether Python gives the demands that compiled code left in scratch memory.

        If it does not, the compiled code is never used again.
        """
        self.n_rows_compared += 1
        inputs, n_parameters = work["inputs"], len(self._snapshot.parameters)
        row = *inputs[[P1, P2, ALPHA]], DemandFunction(curve)
        for i in positions:
            arguments: Any = work["theta"][i], *row, inputs[FIRST_PARAMETER:][:n_parameters]
            with np.errstate(all="ignore"):
                (early, late), found = self.call(*arguments), (work["early"][i], work["late"][i])
            if abs(found[0] - early) + abs(found[1] - late) > _AGREEMENT * (early + late):
                error = CompileError(
                    f"Once compiled, the model {self._snapshot.name} gives {found[0]:.6g} and "
                    f"{found[1]:.6g} in place of {early:.6g} and {late:.6g}, at "
                    f"{self._describe(*arguments)}. In Numba an integer has 64 bits, and 2**-1 is "
                    "0, so compute with floats. GRIDCLEAR_COMPILE=never works, but is far slower."
                )
                self.callback.reject_compiled(error)
                return False
        return True

    def _call_with_ieee_floats(self, *arguments: Any) -> Any:
        *numbers, demand, values = arguments
        return self._call(
            *map(as_ieee, numbers), lambda p: as_ieee(demand(np.float64(p))), as_ieee((*values,))
        )

    def _adapters(
        self, convert: Callable[[Any], Any], wrap: Callable[[Any], Any]
    ) -> tuple[Any, Any]:
        """Return the two arguments of `make_callback`.

        They are generated, because Numba cannot pass a varying number of values by keyword.
        """
        names = self._snapshot.parameters  # These are from the function's signature, never a file.
        keywords = "".join(f", {name}=values[{i}]" for i, name in enumerate(names))
        values = "".join(f"inputs[{FIRST_PARAMETER + i}], " for i in range(len(names)))
        own = {"function": copy_function(self._function, convert, wrap), "__name__": "__model__"}
        first = "theta, p1, p2, alpha, demand"
        texts = f"lambda {first}, values: function({first}{keywords})", f"lambda inputs: ({values})"
        return wrap(eval(texts[0], own)), wrap(eval(texts[1], own))

    def _with_ieee_constants(self, function: FunctionType) -> FunctionType:
        if hasattr(function, "source_file"):  # The adapters have none.
            self._files.add(function.source_file)
        function.__code__ = as_ieee(function.__code__)
        return function

    def _for_python(self, value: Any) -> Any:
        """Return a global or a default in the form that behaves as it does when compiled."""
        if isinstance(value, Demand):
            self.curves.append(value)
            return lambda price: as_ieee(DemandFunction(kernel_curve(value))(np.float64(price)))
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        if type(value) in (list, tuple):
            return tuple(map(self._for_python, value))
        if value is math:
            return SimpleNamespace(**vars(math) | IEEE_MATH)
        if getattr(value, "__module__", None) == "math":
            return IEEE_MATH.get(value.__name__, value)
        return as_ieee(value)

    def _compile(self, args: tuple[Any, ...]) -> int:
        """Return the address of the callback for a kernel's arguments, which start with a curve."""
        from gridclear.kernels.runtime import compiler  # Numba is slow to import.

        curves = [args[0], *map(kernel_curve, self.curves)]
        try:
            callback = make_callback(*self._adapters(_for_numba, compiler.user_function))
            callables = [DemandFunction(curve) for curve in curves]
            example = args[0], new_work()[0], 0, 0
            code = compiler.compile_callback(callback, example, callables, call_demand)
        except Exception as error:  # Numba raises many kinds.
            raise self._compile_error(str(error)) from error
        self._compiled.append(code)
        return int(code.address)

    def _compile_error(self, report: str) -> CompileError:
        """Return the error for Numba's report, whose first lines have the innermost cause."""
        report = re.sub(r"\x1b\[\d+m", "", report)
        lines = (line.strip() for line in report.splitlines())
        cause = next(
            (line for line in lines if line and not line.startswith(("Failed in", "-"))), ""
        )
        if cause.startswith("No implementation") and (call := re.search(r">>> (.*)", report)):
            cause = f"It has no implementation of {call[1]}"
        where = ""
        for shown, number in re.findall(r'File "([^"]+)", line (\d+)', report):
            # Numba shortens a path by making it relative.
            files = [file for file in self._files if file.endswith(shown.lstrip("./\\"))]
            if files and not where:
                where = self._describe_line(files[0], int(number))
        return CompileError(
            f"Numba cannot compile the model {self._snapshot.name}{where}. "
            f"{cause.rstrip('.:'):.300}. Use only arithmetic, if, loops, math, NumPy's functions, "
            "tuples and other such functions; or set GRIDCLEAR_COMPILE=never, which is far slower."
        )

    def _describe(
        self, theta: float, p1: float, p2: float, alpha: float, _: Any, values: Any
    ) -> str:
        cell = {"theta": theta, "p1": p1, "p2": p2, "alpha": alpha}
        cell |= dict(zip(self._snapshot.parameters, values, strict=True))
        return ", ".join(f"{name} = {format_value(value)}" for name, value in cell.items())

    def _describe_line(self, file: str, number: int | None) -> str:
        text = linecache.getline(file, number or 0).strip()
        return f", on line {number} of {file}" + (f": {text:.100}" if text else "")


def _for_numba(value: Any) -> Any:
    """Return a global in a form that Numba takes as a constant."""
    if isinstance(value, Demand):
        return DemandFunction(kernel_curve(value))
    return tuple(map(_for_numba, value)) if type(value) in (list, tuple) else value


def _is_real(value: object) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "fiub"  # type: ignore[arg-type]


user_model = lru_cache(maxsize=64)(UserModel)
