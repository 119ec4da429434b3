"""Frozen dataclasses that are JAX pytrees, and that can be defined without importing JAX.

They follow equinox's conventions, so a subclass may use `eqx.field` and `__check_init__`.
"""

import copy
import dataclasses
import inspect
import operator
import re
import sys
from abc import ABC
from collections.abc import Callable, Iterable
from functools import partial, wraps
from numbers import Real
from types import ModuleType
from typing import Any, ClassVar, TypeGuard, TypeVar, cast, dataclass_transform

import numpy as np
from wrapt import register_post_import_hook

from msmjax._backend.active import Array

Tree = TypeVar("Tree")
_UNFINISHED = "_is_being_initialised"


def field(*, static: bool = False, converter: Callable | None = None, **options: Any) -> Any:
    """A static field is a part of a compiled program, and not one of its values."""
    return dataclasses.field(metadata={"static": static, "converter": converter}, **options)


@dataclass_transform(eq_default=False, field_specifiers=(field, dataclasses.field))
class Module(ABC):
    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]
    _traced_fields: ClassVar[tuple[str, ...]] = ()
    _static_fields: ClassVar[tuple[str, ...]] = ()
    _has_own_init: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        written = dict(vars(cls))
        for name, kind in inspect.get_annotations(cls).items():
            if re.search(r"\bAbstract(Class)?Var\b", str(kind)):
                del cls.__annotations__[name]
        cls._has_own_init |= "__init__" in written
        dataclasses.dataclass(eq=False, init=not cls._has_own_init)(cls)
        cls.__init__ = _finishing(cls, cls.__init__)  # type: ignore[method-assign]
        static = {f.name: f.metadata.get("static") for f in dataclasses.fields(cls)}
        cls._static_fields = tuple(name for name in static if static[name])
        cls._traced_fields = tuple(name for name in static if not static[name])
        if type(cls) is type(Module):
            register_post_import_hook(partial(_register, cls), "jax")
        else:
            # It also derives from `eqx.Module`, which reads the fields again and registers it.
            for name in static.keys() & written.keys():
                setattr(cls, name, written[name])

    def __setattr__(self, name: str, value: object) -> None:
        if _UNFINISHED not in vars(self):
            raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
        vars(self)[name] = value

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _equal(_contents(self), _contents(other))

    def __hash__(self) -> int:
        return hash((type(self), *(x for x in tree_leaves(self) if isinstance(x, str | float))))


def _finishing(cls: type[Module], init: Callable[..., None]) -> Callable[..., None]:
    @wraps(init)
    def finish(self: Module, *arguments: object, **keywords: object) -> None:
        if _UNFINISHED in vars(self):
            return init(self, *arguments, **keywords)
        vars(self)[_UNFINISHED] = True
        init(self, *arguments, **keywords)
        for one in dataclasses.fields(cls):
            if converter := one.metadata.get("converter"):
                setattr(self, one.name, converter(getattr(self, one.name)))
        del vars(self)[_UNFINISHED]
        for parent in cls.__mro__:
            if check := vars(parent).get("__check_init__"):
                check(self)
        return None

    return finish


def _contents(module: Module) -> dict[str, object]:
    return {name: getattr(module, name) for name in module._traced_fields + module._static_fields}


def _equal(one: object, other: object) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_equal(one[k], other[k]) for k in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_equal, one, other))
    shapes = (getattr(x, "shape", ()) for x in (one, other))
    return operator.eq(*shapes) and bool(np.all(one == other))


def _rebuilt(cls: type[Module], static: Iterable[object], traced: Iterable[object]) -> Module:
    module = object.__new__(cls)
    names = cls._static_fields + cls._traced_fields
    vars(module).update(zip(names, (*static, *traced), strict=True))
    return module


def with_fields(module: Tree, **changes: object) -> Tree:
    """A copy with other values, which are not checked: `dataclasses.replace` calls `__init__`."""
    other = copy.copy(module)
    vars(other).update(changes)
    return other


def _register(cls: type[Module], jax: ModuleType) -> None:
    def flatten(module: Module) -> tuple[list[object], tuple[object, ...]]:
        traced = [getattr(module, name) for name in cls._traced_fields]
        return traced, tuple(getattr(module, name) for name in cls._static_fields)

    def with_keys(module: Module) -> tuple[list[tuple], tuple[object, ...]]:
        traced, static = flatten(module)
        keys = map(jax.tree_util.GetAttrKey, cls._traced_fields)
        return list(zip(keys, traced, strict=True)), static

    jax.tree_util.register_pytree_with_keys(cls, with_keys, partial(_rebuilt, cls), flatten)


register_post_import_hook(lambda eqx: type(Module).register(eqx.Module, Module), "equinox")


def _is_module(tree: object) -> TypeGuard[Module]:
    # For a type that is new to it, `isinstance` asks every subclass, which takes milliseconds.
    return Module in type(tree).__mro__


def tree_map(function: Callable, tree: Tree, *others: Any) -> Tree:
    """`jax.tree.map` over modules and Python's containers, without importing JAX."""
    mapped: object
    if isinstance(tree, np.ndarray):
        return function(tree, *others)
    if _is_module(tree):
        traced = ([getattr(x, name) for x in (tree, *others)] for name in tree._traced_fields)
        static = (getattr(tree, name) for name in tree._static_fields)
        mapped = _rebuilt(type(tree), static, (tree_map(function, *each) for each in traced))
    elif isinstance(tree, dict):
        mapped = {k: tree_map(function, *(x[k] for x in (tree, *others))) for k in tree}
    elif isinstance(tree, list | tuple):
        items = map(partial(tree_map, function), tree, *others)
        mapped = getattr(tree, "_make", type(tree))(items)
    else:
        mapped = None if tree is None else function(tree, *others)
    return cast(Tree, mapped)


def tree_leaves(tree: object) -> list[Array]:
    leaves: list[Array] = []
    tree_map(leaves.append, tree)
    return leaves


def is_built_in(tree: object) -> bool:
    """Whether a tree holds only this package's shared source, and no code or array for JAX."""
    if isinstance(tree, dict | list | tuple):
        return all(map(is_built_in, tree.values() if isinstance(tree, dict) else tree))
    if tree is None or isinstance(tree, str | Real | np.ndarray | np.generic):
        return True
    code = tree if inspect.isfunction(tree) else type(tree)
    home = code.__module__
    is_ours = home.startswith("msmjax._") and hasattr(sys.modules[home], code.__name__)
    return is_ours and (not _is_module(tree) or is_built_in(_contents(tree)))
