"""Steering the tracker: where on the path to go next, and when to start again."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .equations import END
from .goal import Goal

_FIRST_T = 2.0  # τ = 0.86: nearer the start than this, Newton's method has little to do
_LOOSE = 0.3  # the corrector's tolerance, relative to the start tensor's share
_PATIENCE = 5  # a tracker with better means than the path waits this many times as long for it
# A new seed needs the highest peak, which takes a few steps to find. It is worth its cost only
# while rows are still off by orders of magnitude, as they are when lesser peaks are worn down.
_RESEED_TRIES, _RESEED_RESIDUAL = 4, 10
# The stride grows fast while the corrector takes the steps that a good prediction needs, slowly
# while it takes a few more, and shrinks beyond that.
_EASY_TRIES, _FAIR_TRIES = 2, 5
_EASY_PACE, _FAIR_PACE, _HARD_PACE = 3, 1.5, 0.75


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
        # Each wait for a new seed is half as long as all the steps before it.
        reseed &= ~rewind & (tries >= _RESEED_TRIES + now.newton_steps // 2)

        advance = ~whole & (now.residual <= _LOOSE * now.share + goal.noise)
        arrive = advance & (now.share <= goal.aim)
        pace = jnp.where(tries <= _FAIR_TRIES, _FAIR_PACE, _HARD_PACE)
        pace = jnp.where(tries <= _EASY_TRIES, _EASY_PACE, pace).astype(t.dtype)
        dt = jnp.where(advance & ~arrive, stride * pace, 0)
        course = Course(
            t=jnp.where(rewind, _FIRST_T, jnp.where(arrive, END, t + dt)),
            stride=jnp.where(dt > 0, dt, stride),
            tries=jnp.where(rewind | advance | reseed, 0, tries + 1),
            reseed=reseed,
        )
        return course, dt, rewind
