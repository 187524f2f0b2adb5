"""The user's function in the form in which it is called: by keyword, or out of its `jit`."""

import functools
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class _Jitted:
    """A function that comes straight from `jax.jit`, and is traced as it is written now.

    JAX's cached trace of it would hide a change to the data that it closes over. It can also be
    sent to any pool of processes.
    """

    __wrapped__: Any

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        import jax

        if not is_tracing():
            return self.__wrapped__(*args, **keywords)

        def to_jax(leaf: Any) -> Any:
            """No array can be a static argument, so `jit` would convert every one."""
            return jax.numpy.asarray(leaf) if isinstance(leaf, np.ndarray | np.floating) else leaf

        # Like `jit`, this sorts the keys of each dict.
        args, keywords = jax.tree.map(to_jax, (args, keywords))
        return self.__wrapped__.__wrapped__(*args, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle finds a function by its name, which under `@jax.jit` is another object's."""
        import cloudpickle

        return _receive, (cloudpickle.dumps(self.__wrapped__),)


def _receive(pickled: bytes) -> _Jitted:
    import cloudpickle

    return _Jitted(cloudpickle.loads(pickled))


def is_tracing() -> bool:
    """Whether this code runs within a transform of JAX, such as `jit`."""
    import jax
    from jax.extend.core import get_opaque_trace_state

    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(state != get_opaque_trace_state())


def wrap_if_jitted(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun` itself, but with a stand-in if it is jitted, or is a `partial` of what is."""
    if type(fun) is functools.partial and _is_jitted(fun.func):
        return functools.partial(_Jitted(fun.func), *fun.args, **fun.keywords)
    return _Jitted(fun) if _is_jitted(fun) else fun


def find_jitted(fun: Callable[..., Any]) -> Any:
    """The jitted function that does all the work of `fun`, or None if there is none."""
    if isinstance(fun, _Jitted):
        return fun.__wrapped__
    if isinstance(fun, ByKeyword):
        return find_jitted(fun.fun)
    if type(fun) is functools.partial:
        return find_jitted(fun.func)
    return None


def _is_jitted(fun: Callable[..., Any]) -> bool:
    import jax

    is_plain = hasattr(fun, "__wrapped__") and not hasattr(fun, "__self__")
    return isinstance(fun, jax.stages.Wrapped) and is_plain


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
