"""Loading the model that --model names. This is the only place where a user's file is run."""

import runpy
import sys
import traceback
from pathlib import Path

from gridclear.errors import InputError, unknown_name_error
from gridclear.model.closures import plain_function
from gridclear.model.customers import Model

_RUN_NAME = "__model__"  # A part of the file under `if __name__ == "__main__"` is left out.


def load_model(text: str) -> Model:
    """Return the model that text such as `models.py:waiting_cost` names."""
    file, _, name = text.rpartition(":")
    if not (file and name.isidentifier()):
        raise InputError(f"Cannot read --model {text}. Write it like --model models.py:my_model.")
    path = Path(file).expanduser().absolute()
    if not path.is_file():
        raise InputError(f"There is no file {file}. Check the path of --model.")
    sys.path.insert(0, str(path.parent))  # As a script does, it may import the files beside it.
    try:
        found = runpy.run_path(str(path), run_name=_RUN_NAME)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        where = f" on line {lines[-1]}" if lines else ""
        raise InputError(
            f"{file} fails{where}. {type(error).__name__}: {error}. Correct the file."
        ) from error
    finally:
        sys.path.remove(str(path.parent))
    if name not in found:
        functions = [key for key, value in found.items() if plain_function(value)]
        raise unknown_name_error(f"model in {file}:", name, functions)
    return Model(found[name])
