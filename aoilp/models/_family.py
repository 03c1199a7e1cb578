"""Any model as a family of MDPs: its parameters, and how to build it for some values of them.

A model class takes its parameters by keyword. An instance has either ``build()``, or ``start``,
``actions`` and ``transitions``. A function that returns such an object, or an MDP, also serves.
"""

from __future__ import annotations

import dataclasses
import inspect
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aoilp._runtime import checks, values
from aoilp.errors import AoilpError, InvalidInput
from aoilp.models._parameter import REQUIRED, Parameter
from aoilp.shared_queue import BASELINES, SharedQueue

if TYPE_CHECKING:
    from aoilp.mdp import MDP


class Family:
    def __init__(self, model: Any) -> None:
        """Take a model class, a `functools.partial` of one, or an instance of a dataclass."""
        self._given: dict[str, Any] = {}
        if dataclasses.is_dataclass(model) and not isinstance(model, type):
            fields = [field.name for field in dataclasses.fields(model) if field.init]
            model, self._given = type(model), {name: getattr(model, name) for name in fields}
        elif isinstance(model, partial) and not model.args:
            model, self._given = model.func, model.keywords
        if not callable(model):
            raise InvalidInput(
                "the model must be a class, such as aoilp.SharedQueue, or an instance of a "
                f"dataclass, not a {type(model).__name__}"
            )
        self.factory: Callable[..., Any] = model
        self.name: str = getattr(model, "__name__", "model")
        self.is_queue = model is SharedQueue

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
        """Return a parameter's name and value, from the way that a person typed them."""
        name = checks.as_known("parameter", name, self.parameters)
        parameter = self.parameters[name]
        value = values.read(name, value, parameter.kind, may_be_none=parameter.default is None)
        return name, value

    def complete(self, given: Mapping[str, Any]) -> dict[str, Any]:
        chosen = {**self._given, **given}
        every = {name: chosen.get(name, p.default) for name, p in self.parameters.items()}
        for name, value in every.items():
            if value is REQUIRED:
                raise InvalidInput(f"{self.name} has no default for {name}; give it a value")
        return every

    def make(self, given: Mapping[str, Any]) -> Any:
        every = self.complete(given).items()
        return self.factory(**{k: self.parameters[k].conformed(value) for k, value in every})

    def build(self, given: Mapping[str, Any], memory_limit: float | str | None = None) -> MDP:
        from aoilp.mdp import amended, origin_of

        model = self.make(given)
        if type(model) is SharedQueue:
            return model.build(memory_limit=memory_limit)
        mdp = self._mdp_of(model)
        for name, rule in _baseline_rules(model).items():
            mdp = mdp.with_baseline(name, rule)
        origin = dataclasses.replace(
            origin_of(mdp), name=self.name, parameters=self.complete(given)
        )
        return amended(mdp, origin=origin)

    def baseline_names(self, given: Mapping[str, Any]) -> list[str]:
        """Return the baselines that are known without building."""
        return list(BASELINES if self.is_queue else _baseline_rules(self.make(given)))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn a slip in the model's own file into an error that says where it is."""
        try:
            yield
        except AoilpError:
            raise
        except Exception as error:
            if not self.is_queue and (found := slip(error, self.file)):
                raise found from error
            raise

    @property
    def file(self) -> str:
        """The file that holds the model's code, or ''."""
        members = [self.factory, *getattr(self.factory, "__dict__", {}).values()]
        files = [member.__code__.co_filename for member in members if inspect.isfunction(member)]
        return next((file for file in files if not file.startswith("<string")), "")

    def _mdp_of(self, model: Any) -> MDP:
        from aoilp.mdp import MDP, Origin, amended, explore

        if isinstance(model, MDP):
            return model
        if hasattr(model, "build"):
            if not isinstance(built := model.build(), MDP):
                raise InvalidInput(f"{self.name}.build must return an MDP, not {built!r:.60}")
            return built
        for name in ("start", "actions", "transitions"):
            if not hasattr(model, name):
                raise InvalidInput(
                    f"{self.name} has no {name!r}; a model needs start, actions and transitions, "
                    "or a method build"
                )
        options = {
            name: getattr(model, name) for name in ("max_states", "order") if hasattr(model, name)
        }
        mdp = explore(_called(model.start), model.actions, model.transitions, **options)
        return amended(mdp, origin=Origin(model))


def slip(error: BaseException, file: str) -> InvalidInput | None:
    """Return a one-line form of an error, if it passed through ``file``."""
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    if isinstance(error, SyntaxError) and error.filename == file:
        return InvalidInput(f"{Path(file).name}, line {error.lineno}: {error.msg}")
    if not lines:
        return None
    return InvalidInput(f"{Path(file).name}, line {lines[-1]}: {type(error).__name__}: {error}")


def _called(member: Any) -> Any:
    return member() if inspect.isroutine(member) else member


def _baseline_rules(model: Any) -> Mapping[str, Any]:
    if hasattr(model, "pair_state"):  # an MDP brings its baselines along
        return {}
    rules = _called(getattr(model, "baselines", {}))
    if (
        not isinstance(rules, Mapping)
        or not all(map(callable, rules.values()))
        or "optimal" in rules
    ):
        raise InvalidInput(
            "baselines must map names other than 'optimal' to functions of the state"
        )
    return rules
