"""Our own compiler passes, which run on a CPU after XLA has fused and ordered a program's operations.

If they fail, so does the compilation, and `compiler` compiles the program again without them.
"""

import functools
import threading

from jax.extend import xla

from jaxfish.backend.tuned import hlo, kernels, logarithm
from jaxfish.backend.tuned.hlo import Instruction, Module

PROGRAM = "jaxfish_program"  # any other program in the process is left alone
_TILED_FROM = 24  # rows or columns, from which a matrix product is quicker in tiles
_LOCK = threading.Lock()


def _is_cropping(step: Instruction) -> bool:
    return step.opcode == "pad" and "-" in step.rest.partition("padding=")[2].partition(",")[0]


def _crops_fused(module: Module) -> Module:
    """Wrap each negative pad in a fusion.

    The gradient of a pad is a negative pad. Without XLA's simplifier, that compiles only in a fusion.
    """
    bodies, rewritten = module.computations, dict[str, hlo.Body]()
    fused = {x.callees[0] for body in bodies.values() for x in body if x.opcode == "fusion"}

    def in_a_fusion(step: Instruction, body: hlo.Body) -> Instruction:
        name, shapes = f"{hlo.OURS}crop.{len(rewritten)}", {x.name: x.shape for x in body}
        rewritten[name] = [
            *hlo.parameters({f"%given.{i}": shapes[x] for i, x in enumerate(step.operands)}),
            step._replace(root=hlo.ROOT, rest=f"%given.0, %given.1){step.rest.partition(')')[2]}"),
        ]
        rest = f"{', '.join(step.operands)}), kind=kLoop, calls={name}"
        return step._replace(opcode="fusion", rest=rest)

    for name, body in bodies.items():
        bare = name not in fused
        rewritten[name] = [in_a_fusion(x, body) if bare and _is_cropping(x) else x for x in body]
    return module._replace(computations=rewritten)


def _products_untiled(module: Module) -> Module:
    """End each fusion that wraps a small matrix product with a reversal of no axes, which does nothing.

    In JAX 0.12, XLA wraps products in fusions and emits those in tiles. For small matrices that takes
    up to twice as long as a plain loop. It cannot tile a reversal, and its own switch for tiling would
    act on the whole process.
    """

    def untiled(body: hlo.Body) -> hlo.Body:
        *parameters, product = body
        if any(size >= _TILED_FROM for x in parameters for size in x.dimensions[-2:]):
            return body
        rest = f"{product.name}), dimensions={{}}"
        reversal = Instruction(hlo.ROOT, f"{hlo.OURS}untiled", product.shape, "reverse", rest)
        return [*parameters, product._replace(root=""), reversal]

    bodies = {
        name: untiled(body) if name.startswith("%wrapped_dot") else body
        for name, body in module.computations.items()
    }
    return module._replace(computations=bodies)


def _rewritten(proto: bytes) -> bytes | None:
    """Rewrite one of our modules, or return None to leave it as it is.

    XLA offers each module again and again until the answer is None. A module begins with its name.
    """
    if PROGRAM.encode() not in proto[:100] or hlo.OURS[1:].encode() in proto:
        return None
    module = hlo.read(proto)
    joined = kernels.joined(_crops_fused(module))
    optimised = _products_untiled(logarithm.inline_logarithms(joined))
    return None if optimised == module else hlo.written(optimised)


def install() -> None:
    """Add the passes to XLA's own, once."""
    with _LOCK:
        _install()


@functools.cache
def _install() -> None:
    logarithm.computation()  # which must not be traced from inside a compilation
    stage = xla.PipelineStage.POST_SCHEDULER
    xla.register_hlo_module_transformation(_rewritten, name=PROGRAM, stage=stage, platforms="cpu")
