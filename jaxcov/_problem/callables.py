"""The user's function in the form in which it is called: by keyword, or in another process."""

import functools
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class _Jitted:
    """A function that comes straight from `jax.jit`, and can be sent to any pool of processes."""

    __wrapped__: Callable[..., Any]

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*args, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle finds a function by its name, which under `@jax.jit` is another object's."""
        import cloudpickle

        return _receive, (cloudpickle.dumps(self.__wrapped__),)


def _receive(pickled: bytes) -> _Jitted:
    import cloudpickle

    return _Jitted(cloudpickle.loads(pickled))


def rejitted(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun` itself or, if it is jitted, a stand-in that the standard pickle can send."""
    return _Jitted(fun) if _is_jitted(fun) else fun


def find_jitted(fun: Callable[..., Any]) -> Any:
    """The jitted function that does all the work of `fun`, or None if there is none."""
    if isinstance(fun, _Jitted):
        return fun.__wrapped__
    if isinstance(fun, ByKeyword):
        return find_jitted(fun.fun)
    if type(fun) is functools.partial:
        return find_jitted(fun.func)
    return fun if _is_jitted(fun) else None


def _is_jitted(fun: Callable[..., Any]) -> bool:
    import jax

    return isinstance(fun, jax.stages.Wrapped) and not hasattr(fun, "__self__")


@dataclass(frozen=True)
class ByKeyword:
    """Gives each named parameter to the argument of its name. `args` fill the other places."""

    fun: Callable[..., Any]
    places: tuple[str, ...]  # the names of the arguments that `args` fill

    def __call__(self, params: Any, *args: Any) -> Any:
        return self.fun(**params, **dict(zip(self.places, args)))


def by_keyword(fun: Callable[..., Any], keys: Iterable[Any], count: int) -> ByKeyword | None:
    """`fun` called by keyword with `count` further arguments, if its signature allows that."""
    keys = list(keys)
    try:
        signature = inspect.signature(fun)
        places = [name for name in signature.parameters if name not in keys][:count]
        signature.bind(**dict.fromkeys(keys + places))
    except (TypeError, ValueError):
        return None
    named = len(places) == count and any(key in signature.parameters for key in keys)
    return ByKeyword(fun, tuple(places)) if named else None
