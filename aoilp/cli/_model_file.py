"""Loading the model that ``--model`` names. Nothing else in aoilp runs code from a file."""

import inspect
import os
import sys
from pathlib import Path
from types import ModuleType

from aoilp._runtime import checks
from aoilp.errors import InvalidInput
from aoilp.models import Family, located_error


def load_family(reference: str) -> Family:
    import cloudpickle

    file, _, name = (reference, "", "") if reference.endswith(".py") else reference.rpartition(":")
    if not file or not (name.isidentifier() or file == reference):
        raise InvalidInput(
            f"--model must be a file and a class, as in link.py:Link, not {reference!r}"
        )
    if not os.path.isfile(file):
        raise InvalidInput(f"there is no model file {file}; check the path")
    path = Path(file).resolve()
    module = sys.modules["aoilp_user_model"] = ModuleType("aoilp_user_model")
    module.__file__ = str(path)
    sys.path.append(str(path.parent))  # for the modules beside it
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        located = located_error(error, str(path))
        raise located or InvalidInput(f"cannot load {file}: {error}") from None
    # The workers of a sweep cannot import it, so its code is sent with their tasks.
    cloudpickle.register_pickle_by_value(module)
    if not hasattr(module, name):
        own = [k for k, v in vars(module).items() if callable(v) and inspect.getmodule(v) is module]
        if not name:
            likeliest = next((k for k in own if hasattr(vars(module)[k], "transitions")), "NAME")
            raise InvalidInput(f"--model needs the class too, as in {file}:{likeliest}")
        raise checks.unknown(f"model in {file}", name, own)
    return Family(getattr(module, name))
