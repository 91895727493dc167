"""Steering the tracker: where on the path to go next, and when to start again."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .equations import END
from .goal import Goal

_FIRST_T = 2.0
_LOOSE = 0.3  # the corrector's tolerance, relative to the start tensor's share
_PATIENCE = 5  # a tracker with better means than the path waits this many times as long for it
_RESEED_TRIES = 4
_RESEED_RESIDUAL = 10


class Progress(NamedTuple):
    """What the steering goes by."""

    residual: Float[Array, ""]
    share: Float[Array, ""]  # the most that a row owes to the start tensor
    steps: Int[Array, ""]
    newton_steps: Int[Array, ""]
    patient: Bool[Array, ""]  # whether a new seed or Noda's step serves better than the path
    may_reseed: Bool[Array, ""]


class Course(NamedTuple):
    t: Float[Array, ""]
    stride: Float[Array, ""]  # the last step in t
    tries: Int[Array, ""]  # Newton steps at this t
    reseed: Bool[Array, ""]

    @staticmethod
    def whole(dtype: jnp.dtype, reseed: bool) -> "Course":
        """Straight to τ = 1."""
        t, stride = jnp.array(END, dtype), jnp.array(_FIRST_T, dtype)
        return Course(t, stride, jnp.int32(0), jnp.array(reseed))

    def steer(self, goal: Goal, now: Progress) -> tuple["Course", Float[Array, ""], Array]:
        """The next course, the predictor's step in t, and whether to go back to the start point."""
        t, stride, tries, _ = self
        whole, patience = t == END, jnp.where(now.patient, _PATIENCE, 1) * goal.whole_steps
        rewind = whole & (now.steps == 0) & (tries >= patience)
        reseed = now.may_reseed & whole & (now.residual > _RESEED_RESIDUAL)
        reseed &= ~rewind & (tries >= _RESEED_TRIES + now.newton_steps // 2)

        advance = ~whole & (now.residual <= _LOOSE * now.share + goal.noise)
        arrive = advance & (now.share <= goal.aim)
        pace = jnp.where(tries <= 2, 3, jnp.where(tries <= 5, 1.5, 0.75)).astype(t.dtype)
        dt = jnp.where(advance & ~arrive, stride * pace, 0)
        course = Course(
            t=jnp.where(rewind, _FIRST_T, jnp.where(arrive, END, t + dt)),
            stride=jnp.where(dt > 0, dt, stride),
            tries=jnp.where(rewind | advance | reseed, 0, tries + 1),
            reseed=reseed,
        )
        return course, dt, rewind
