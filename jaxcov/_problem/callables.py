"""The user's function in the form in which it is called: jitted afresh, or by keyword."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any


@dataclass(frozen=True)
class Rejitted:
    """A jitted function under a `jit` of our own, which lasts for one public call.

    The user's own cache would hide changes to closed-over data, and would keep our float64 traces.
    """

    fun: Callable[..., Any]
    static_argnums: tuple[int, ...]
    static_argnames: tuple[str, ...]

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        import jax

        def traced(arg: Any) -> Any:
            return jax.tree.map(jax.numpy.asarray, arg)

        first = args[0] if args and not keywords else keywords
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(first)):
            return self._jitted(*args, **keywords)
        # Within a trace it is inlined, so that its closed-over arrays become data of the program.
        static = {i % len(args) for i in self.static_argnums if -len(args) <= i < len(args)}
        return self.fun(
            *(arg if i in static else traced(arg) for i, arg in enumerate(args)),
            **{k: v if k in self.static_argnames else traced(v) for k, v in keywords.items()},
        )

    def forget(self) -> None:
        """Drop the compiled code, and with it JAX's hold on closed-over arrays."""
        if "_jitted" in vars(self):
            vars(self).pop("_jitted").clear_cache()

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self.fun

    @cached_property
    def _jitted(self) -> Callable[..., Any]:
        import jax

        fun = self.fun
        return jax.jit(
            lambda *args, **keywords: fun(*args, **keywords),
            static_argnums=self.static_argnums,
            static_argnames=self.static_argnames,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle finds a function by its name, which under `@jax.jit` is another object's."""
        import cloudpickle

        return _received, (cloudpickle.dumps(self.fun), self.static_argnums, self.static_argnames)


def _received(pickled: bytes, numbers: tuple[int, ...], names: tuple[str, ...]) -> Rejitted:
    import cloudpickle
    import jax  # noqa: F401  (loaded before the first call, so that the worker sets its precision)

    return Rejitted(cloudpickle.loads(pickled), numbers, names)


def rejitted(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun` itself, unless it comes straight from `jax.jit`."""
    import jax

    if not isinstance(fun, jax.stages.Wrapped) or hasattr(fun, "__self__"):
        return fun
    state = fun.__getstate__()
    if not isinstance(state, dict) or "static_argnums" not in state:
        return fun
    inner = inspect.unwrap(fun, stop=lambda wrapper: wrapper is not fun)
    return Rejitted(inner, tuple(state["static_argnums"]), tuple(state["static_argnames"]))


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
