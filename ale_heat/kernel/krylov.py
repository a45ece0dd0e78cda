"""The kernel's code for the generalised conjugate residual method (GCR), on a system that is preconditioned already."""

from collections.abc import Callable

from ale_heat.jit.dense import add, copy, dot, length, scale
from ale_heat.jit.memory import working
from ale_heat.jit.trace import Value, Variable, leave_if, number, span, when
from ale_heat.kernel.history import state_vector

# It gives up when the residual falls by less than _SLOWEST_RATE per iteration, on the whole.
_SLOWEST_RATE, _MOST_ITERATIONS = 0.6, 24


def minimise_residual(state: Value, residual: Value, product: Callable[[Value, Value], None], goal: Value) -> Value:
    """Corrects `state` until its error is below `goal`. Returns the number of products, or -1 if it gave up.

    `product(result, vector)` applies the system's matrix, which is near the identity. The `residual` is lost.
    """
    stride, gap = number("stride"), state_vector("krylov gap")
    directions, images = (working(name, _MOST_ITERATIONS * stride) for name in ("krylov directions", "krylov images"))
    count, allowed, remainder = Variable(-1), Variable(length(residual, stride)), Variable(1.0)
    for iteration in span(_MOST_ITERATIONS):
        size = length(residual, stride)
        # Subtracting the residual itself leaves as much of it as the matrix differs from the identity.
        with when(is_done := remainder * size <= goal):
            add(state, -1.0, residual, stride)
            count.set(iteration)
        leave_if(is_done | ~(size <= allowed))
        allowed.set(allowed * _SLOWEST_RATE)
        direction, image = directions + iteration * stride, images + iteration * stride
        copy(direction, residual, stride)
        product(image, direction)
        copy(gap, image, stride)
        add(gap, -1.0, direction, stride)
        remainder.set(length(gap, stride) / size)
        for earlier in span(iteration):
            share = dot(image, images + earlier * stride, stride)
            add(image, -share, images + earlier * stride, stride)
            add(direction, -share, directions + earlier * stride, stride)
        factor = 1 / length(image, stride)
        for each in (direction, image):
            scale(each, factor, each, stride)
        step = dot(image, residual, stride)
        add(state, -step, direction, stride)
        add(residual, -step, image, stride)
    return count.get()
