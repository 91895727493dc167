"""Every use of the internals of JAX and Equinox, and every name that differs between versions.

When a new release of either library breaks jaxeig, the repair should be in this file. Ruff enforces
that no other module imports their internals.
"""

import gc
import inspect
import weakref
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import equinox as eqx
import equinox._config
import jax
import jax.core
import jax.experimental
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def _from_first(name: str, *modules: Any) -> Any:
    """An object that has moved, from the first of these modules that has it."""
    return next(getattr(module, name) for module in modules if hasattr(module, name))


enable_x64 = _from_first("enable_x64", jax, jax.experimental)
_trace_state = _from_first("get_opaque_trace_state", jax.extend.core, jax.core)

Tracer = jax.core.Tracer
Literal = jax.extend.core.Literal
ShapedArray = jax.core.ShapedArray
eval_jaxpr = jax.core.eval_jaxpr


def outside_transformations() -> AbstractContextManager:
    """A context in which operations run at once, even inside `grad` or `vmap`."""
    return jax.core.eval_context()


def is_transforming() -> bool:
    """Whether the caller is inside `jit`, `grad`, `vmap` or another transformation."""
    current = _trace_state()
    with outside_transformations():
        return current != _trace_state()


def raises_at_run_time() -> bool:
    """Whether Equinox's checks call the host, which `EQX_ON_ERROR=nan` or `off` prevents."""
    return equinox._config.EQX_ON_ERROR not in ("nan", "off")


def members_of(enumeration: type[eqx.Enumeration]) -> dict[str, Any]:
    """The members of an Equinox enumeration by name, in the order of their integer codes."""
    return enumeration._name_to_item


def is_jaxpr(thing: Any) -> bool:
    return isinstance(thing, jax.extend.core.Jaxpr | jax.extend.core.ClosedJaxpr)


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants. Only a `ClosedJaxpr` has those, or in newer JAX any jaxpr."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def with_constants_as_inputs(closed: Any) -> tuple[Any, list[Any], list[np.ndarray]]:
    """Turn a jaxpr's constants into its first inputs, and its float literals into its last.

    Returns the new jaxpr, the constants, and a vector of the literals for each dtype. An exponent
    stays a literal, since XLA makes `x**2.0` a product only if it knows the 2.
    """
    (jaxpr, constants), lifted = opened(closed), {}

    def lift(atom: Any) -> Any:
        kind = atom.aval
        if (
            not isinstance(atom, Literal)
            or kind.shape
            or not jnp.issubdtype(kind.dtype, np.floating)
        ):
            return atom
        variable = jax.extend.core.Var(kind)
        lifted.setdefault(kind.dtype, {})[variable] = float(atom.val)
        return variable

    equations = [
        e if e.primitive is jax.lax.pow_p else e.replace(invars=list(map(lift, e.invars)))
        for e in jaxpr.eqns
    ]
    inputs = [*jaxpr.constvars, *jaxpr.invars, *(v for group in lifted.values() for v in group)]
    scalars = [np.array(list(group.values()), dtype) for dtype, group in lifted.items()]
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations), constants, scalars


def forget_conversion(constant: Any) -> bool:
    """Remove a jaxpr's constant from JAX's cache of converted arrays, and say if it was there.

    JAX keeps the float32 copy of a float64 NumPy array for as long as any trace holds that copy,
    and uses it even after the original has been edited. The entry goes when the callback of a weak
    reference to the copy runs.
    """
    converted = isinstance(constant, np.ndarray) and type(constant).__module__.startswith("jax.")
    if not converted or jax.dtypes.canonicalize_dtype(float) == np.float64:
        return False
    references = [one for one in weakref.getweakrefs(constant) if _is_from_jaxlib(one)]
    for reference in references:
        reference.__callback__(reference)
    return bool(references)


def forget_all_conversions() -> bool:
    """Apply `forget_conversion` to every array in the process. This takes tens of milliseconds."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return False
    classes = [c for c in np.ndarray.__subclasses__() if c.__module__.startswith("jax.")]
    return sum(map(forget_conversion, gc.get_referrers(*classes))) > 0


def _is_from_jaxlib(reference: Any) -> bool:
    return type(reference.__callback__).__module__ == "nanobind"


def jvp_rule(equation: Any) -> tuple[str, Callable[[], Any]] | None:
    """The parameter that holds the rule of a `custom_jvp`, and a function that traces that rule.

    The function returns a jaxpr, its constants, and which of its tangents are zero. JAX keeps that
    result, so it is the rule that every program with this equation uses. A rule that takes symbolic
    zeros has a trace for each pattern of them, and gives `None` as any other equation does.
    """
    name, parameters = "jvp_jaxpr_fun", equation.params
    if name not in parameters or parameters["symbolic_zeros"]:
        return None
    rule, count = parameters[name], len(equation.invars) - parameters["num_consts"]
    return name, lambda: rule.call_wrapped(*[False] * count)


def varying_axes(array: Any) -> frozenset:
    """The axes of the enclosing `shard_map` along which the array may differ between devices."""
    kind: Any = array if isinstance(array, ShapedArray) else jax.typeof(array)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def made_varying(tree: Any, axes: tuple) -> Any:
    """The same arrays, marked as varying along these axes of the enclosing `shard_map`."""
    lax: Any = jax.lax
    return lax.pcast(tree, axes, to="varying") if hasattr(lax, "pcast") else lax.pvary(tree, axes)


def varying_type(array: Any, axes: frozenset) -> Any:
    """The type of the array, marked as varying along exactly these axes of a `shard_map`."""
    kind: Any = array if isinstance(array, ShapedArray) else ShapedArray(array.shape, array.dtype)
    if axes and kind.sharding.mesh.empty:
        kind = kind.update(sharding=kind.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    if hasattr(kind, "manual_axis_type"):
        return kind.update(manual_axis_type=kind.manual_axis_type.update(varying=axes))
    return kind.update(vma=axes)


def define_primitive(
    name: str,
    *,
    run: Callable,
    types: Callable,
    lower: Callable,
    batch: Callable,
    transpose: Callable | None = None,
) -> Callable[..., Sequence[Array]]:
    """Register an operation with several outputs, and return the function that applies it.

    The four rules say how it runs on concrete arrays, what types it returns, how it is lowered to
    StableHLO, and what it does under `vmap`. A linear operation of one array can also have
    derivatives, if `transpose(cotangent, type_of_input)` is given.
    """
    primitive = jax.extend.core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(types)
    mlir.register_lowering(primitive, lower)
    batching.primitive_batchers[primitive] = batch
    if transpose is not None:
        ad.deflinear2(
            primitive, lambda cts, x, **_: transpose(ad.instantiate_zeros(cts[0]), x.aval)
        )
    return primitive.bind


def is_exporting(context: Any) -> bool:
    """Whether an operation is being lowered for `jax.export`."""
    return context.module_context.lowering_parameters.for_export


def lower_host_call(context: Any, *operands: Any, host: Callable, portable: Callable | None) -> Any:
    """Lower to a Python callback for one CPU device, and otherwise to the `portable` function."""
    module = context.module_context
    local = tuple(module.platforms) == ("cpu",) and not is_exporting(context)
    local = local and getattr(module.axis_context, "num_devices", None) == 1
    if portable is not None and not local:
        return mlir.lower_fun(portable)(context, *operands)
    emit: Any = mlir.emit_python_callback
    takes_token = "returns_token" in inspect.signature(emit).parameters
    return emit(
        context,
        host,
        None,
        list(operands),
        context.avals_in,
        context.avals_out,
        has_side_effect=False,
        sharding=None if local else _callback_sharding(context),
        **({"returns_token": False} if takes_token else {}),
    )[0]


def _callback_sharding(context: Any) -> Any:
    """The sharding that `jax.pure_callback` uses. That function can deadlock on several devices."""
    from jax._src.callback import _callback_op_sharding

    return _callback_op_sharding(context.module_context.axis_context, None, context.avals_out)


def serialise(program: Any) -> tuple[bytes, Any, Any]:
    """A compiled program's machine code, and the tree structures of its inputs and outputs."""
    from jax.experimental.serialize_executable import serialize

    return serialize(program)


def deserialise(code: bytes, inputs: Any, outputs: Any) -> Callable:
    """The program that `serialise` was given, loaded on the first local device."""
    from jax.experimental.serialize_executable import deserialize_and_load

    program = deserialize_and_load(code, inputs, outputs, execution_devices=jax.local_devices()[:1])
    if jax.__version_info__ < (0, 11):
        return program
    # Newer JAX takes the unpickled types of the outputs for different types, and would recompile
    # every later stage. Copying the outputs gives them ordinary types.
    return lambda *arguments: jax.tree.map(
        lambda array: jax.device_put(np.asarray(array)), program(*arguments)
    )
