"""A model as a family of MDPs: its parameters, and how to build it for given values of them.

A model class takes its parameters as keyword arguments. A function that returns a model or an MDP
can be used in the same way.
"""

from __future__ import annotations

import dataclasses
import inspect
import re
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from enum import Enum
from functools import cached_property, partial
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

from aoilp._runtime import checks, values
from aoilp.errors import AoilpError, InvalidInput
from aoilp.models import _members as members

REQUIRED = inspect.Parameter.empty
if TYPE_CHECKING:
    from aoilp.mdp import MDP


@dataclasses.dataclass(frozen=True)
class Parameter:
    name: str
    default: Any
    annotation: Any
    help: str

    @property
    def kind(self) -> str:
        """The type's name if it is int, float, bool or str; otherwise, or if unknown, ''."""
        annotation = self.annotation
        text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
        if match := re.fullmatch(r"(int|float|bool|str)( \| None)?", text):
            return match[1]
        # Without an annotation, a default of 1 does not rule out 1.5.
        return type(self.default).__name__ if isinstance(self.default, bool | float | str) else ""

    def converted(self, value: Any) -> Any:
        """Convert ``value`` to the type that the model expects. Files and flags lose that type."""
        # Imported here, as listing the parameters for --help needs no NumPy.
        import numpy as np

        from aoilp.mdp import label

        default = self.default
        has_typed_default = default is not REQUIRED and default is not None
        expected = type(default) if has_typed_default else self.annotation
        if not isinstance(expected, type) or expected in (REQUIRED, Any):
            return value
        if value is None or type(value) is expected:
            return value
        if isinstance(value, str) and value == label(default):
            return default
        if isinstance(value, str) and issubclass(expected, PurePath):
            return expected(value)
        if issubclass(expected, Enum):
            return self._member(expected, value)
        if issubclass(expected, int | float | str | np.generic):
            return value
        if issubclass(expected, np.ndarray | tuple | list | set | frozenset):
            return self._collection(expected, value)
        if not isinstance(value, str) or isinstance(value, expected):
            return value
        raise InvalidInput(
            f"{self.name} is a {expected.__name__}, and aoilp cannot convert the text {value!r} to "
            "that type; set this parameter in the model's file, or from Python"
        )

    def _member(self, members: type[Enum], value: Any) -> Enum:
        for member in members:
            if value in (member.name, str(member), member.value):
                return member
        return members[checks.as_known(self.name, value, members.__members__)]

    def _collection(self, expected: type, value: Any) -> Any:
        import numpy as np

        if isinstance(value, str):
            raise InvalidInput(f"{self.name} must be a list, such as [1, 2], not {value!r}")
        if not isinstance(value, list | tuple):
            return value
        if expected is np.ndarray:
            return np.array(value)
        return expected(*value) if hasattr(expected, "_fields") else expected(value)


class Family:
    def __init__(self, model: Any) -> None:
        """Take a model class, a `functools.partial` of one, or an instance of one."""
        self._given: dict[str, Any] = {}
        is_instance = not callable(model) or dataclasses.is_dataclass(type(model))
        if isinstance(model, partial) and not model.args:
            model, self._given = model.func, model.keywords
        elif is_instance and (given := members.parameters_of(model)) is not None:
            model, self._given = type(model), given
        if not callable(model):
            raise InvalidInput(
                "the model must be a class, such as aoilp.SharedQueue, or an instance that stores "
                "each of its parameters in an attribute of the same name, "
                f"not a {type(model).__name__}"
            )
        self.factory: Callable[..., Any] = model
        self.name: str = getattr(model, "__name__", "model")
        self.is_built_in = str(getattr(model, "__module__", "")).startswith("aoilp.")

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        fields = getattr(self.factory, "__dataclass_fields__", {})
        found = {}
        for name, parameter in inspect.signature(self.factory).parameters.items():
            if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                continue
            default, field = parameter.default, fields.get(name)
            if field and callable(field.default_factory):
                default = field.default_factory()
            meaning = field.metadata.get("help", "") if field else ""
            found[name] = Parameter(name, default, parameter.annotation, meaning)
        return found

    def read(self, name: str, value: Any) -> tuple[str, Any]:
        """Parse a parameter's name and value as the user typed them."""
        name = checks.as_known("parameter", name, self.parameters)
        parameter = self.parameters[name]
        value = values.read(name, value, parameter.kind, may_be_none=parameter.default is None)
        return name, value

    def complete(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return a value for every parameter, with defaults for those not given."""
        chosen = {**self._given, **given}
        every = {name: chosen.get(name, p.default) for name, p in self.parameters.items()}
        for name, value in every.items():
            if value is REQUIRED:
                raise InvalidInput(f"{self.name} has no default for {name}; give it a value")
        return every

    def make(self, given: Mapping[str, Any]) -> Any:
        every = self.complete(given).items()
        return self.factory(**{k: self.parameters[k].converted(value) for k, value in every})

    def build(self, given: Mapping[str, Any], memory_limit: float | str | None = None) -> MDP:
        from aoilp.mdp import Unsaved

        facts: dict[str, Any] = {"parameters": self.complete(given), "family": Unsaved(self)}
        return members.mdp_of(self.make(given), self.name, memory_limit, **facts)

    def baseline_names(self, given: Mapping[str, Any]) -> list[str]:
        """Return the baselines that are known without building."""
        return members.baseline_names(self.make(given))

    def bytes_needed(self, given: Mapping[str, Any]) -> float | None:
        """Return the model's estimate of the memory to build and solve it, if it offers one."""
        if isinstance(self.factory, type) and not hasattr(self.factory, "bytes_needed"):
            return None
        return members.bytes_needed(self.make(given))

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Turn an exception in the user's model file into an error that names the file and line."""
        try:
            yield
        except AoilpError:
            raise
        except Exception as error:
            if found := located_error(error, self.file):
                raise found from error
            raise

    @property
    def file(self) -> str:
        """The user's file that holds the model's code, or ''."""
        if self.is_built_in:
            return ""
        parts = [self.factory, *getattr(self.factory, "__dict__", {}).values()]
        files = [part.__code__.co_filename for part in parts if inspect.isfunction(part)]
        return next((file for file in files if not file.startswith("<string")), "")


def located_error(error: BaseException, file: str) -> InvalidInput | None:
    """Return the error as one line with its place in ``file``, or None if it has none there."""
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    if isinstance(error, SyntaxError) and error.filename == file:
        return InvalidInput(f"{Path(file).name}, line {error.lineno}: {error.msg}")
    if not lines:
        return None
    text = f"{Path(file).name}, line {lines[-1]}: {type(error).__name__}: {error}"
    notes = " ".join(getattr(error, "__notes__", ()))
    return InvalidInput(f"{text.removesuffix('.')}. {notes}" if notes else text)
