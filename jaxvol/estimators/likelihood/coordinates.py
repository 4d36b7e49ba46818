"""The unit-free coordinates in which a problem is solved.

The model always runs on the user's data with parameters in the user's units. Only the solver
works in coordinates that do not depend on those units.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data.named_values import require_shape
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics, with_constants_if_read
from jaxvol.solver.settings import Settings


class Coordinates:
    """The solver's coordinates ``x`` for one series. Vectors have shape (k,).

    They are the parameters for the series divided by its scale, with regressors of unit size, and
    with each ``reciprocal`` parameter inverted. The model's ``rescale`` may mix parameters, as it
    does for the omega of EGARCH. A parameter that the user has narrowed is only divided by its
    unit, so that its range stays a box.
    """

    def __init__(self, problem: Problem, settings: Settings, summary: SampleStatistics) -> None:
        self.problem, self.settings, self.scale = problem, settings, summary.scale
        self.parameters, self.summary = problem.parameters, summary
        declared = problem.declared
        self._sizes = self._vector([summary.regressor_sizes.get(p.name, 1.0) for p in declared])
        self._units = self._vector([self.scale**p.units if p.units else 1.0 for p in declared])
        self._reciprocal = np.array([p.reciprocal for p in self.parameters])

    def rescale(self, theta: Array, factor: Array) -> Array:
        """Return what ``theta`` becomes if the series is multiplied by ``factor``."""
        model = self.problem.model
        scaled = with_constants_if_read(
            model, self.problem.named(theta), lambda params: model.rescale(params, factor)
        )
        if self.problem.has_arrays:
            return self._vector([scaled[p.name] for p in self.problem.declared])
        return jnp.stack([scaled[name] for name in self.problem.names])

    def to_params(self, x: Array) -> Array:
        """Return the parameters, in the user's units, at coordinates ``x``."""
        plain = self._invert_reciprocals(x) / self._sizes
        return jnp.where(
            self.settings.narrowed, plain * self._units, self.rescale(plain, self.scale)
        )

    def from_params(self, theta: Array) -> Array:
        """Return the coordinates of parameters in the user's units."""
        return self._to_coordinates(theta, self.rescale(theta, 1 / self.scale))

    def box(self) -> tuple[Array, Array]:
        """Return the lowest and the highest value of each coordinate."""
        ends = self.settings.lower, self.settings.upper
        low, high = (end * self._sizes / self._units for end in ends)
        inside = np.array([(p.lower + p.margin, p.upper - p.margin) for p in self.parameters]).T
        lower, upper = (
            self._invert_reciprocals(jnp.clip(end.astype(low.dtype), low, high)) for end in inside
        )
        return jnp.where(self._reciprocal, upper, lower), jnp.where(self._reciprocal, lower, upper)

    def starts(self) -> Array:
        """Return the model's starting parameters for a series of scale 1, of shape (starts, k)."""
        declared, starts = self.problem.declared, self.problem.model.candidates(self.summary)
        return jnp.stack([self._vector([start[p.name] for p in declared]) for start in starts])

    def candidates(self) -> Array:
        """Return the coordinates of ``starts``, moved inside the box, of shape (starts, k)."""

        def place(start: Array) -> Array:
            return self._to_coordinates(self.rescale(start, self.scale), start)

        return jnp.clip(jax.vmap(place)(self.starts()), *self.box())

    def with_users_start(self, x: Array, start: Array) -> Array:
        """Return ``x`` with each value of ``start``, in the user's units, that is not NaN."""
        given = ~jnp.isnan(start)
        theta = jnp.where(given, start, self.to_params(x))
        return jnp.clip(jnp.where(given, self.from_params(theta), x), *self.box())

    def collapsed(self, theta: Array, lowest_variance: Array) -> Array:
        """Return whether the fit at ``theta`` has shrunk onto tied observations.

        ``lowest_variance`` is the smallest conditional variance of a pass at ``theta``.
        """
        model = self.problem.model
        return with_constants_if_read(
            model,
            self.problem.named(theta),
            lambda params: jnp.asarray(model.collapsed(params, self.summary, lowest_variance)),
        )

    def _to_coordinates(self, theta: Array, standardized: Array) -> Array:
        """Return the coordinates of a point, given in the user's units and for a scale of 1."""
        plain = jnp.where(self.settings.narrowed, theta / self._units, standardized)
        return self._invert_reciprocals(plain * self._sizes)

    def _invert_reciprocals(self, vector: Array) -> Array:
        """Invert the entries of the ``reciprocal`` parameters. This map is its own inverse."""
        if not self._reciprocal.any():
            return vector
        # The other entries may be zero, and must not reach the division or its derivative.
        return jnp.where(self._reciprocal, 1 / jnp.where(self._reciprocal, vector, 1.0), vector)

    def _vector(self, entries: Sequence[Any]) -> Array:
        """Join one value for each declared parameter, of its shape or a scalar, in a vector (k,).

        Scalars take one operation for each that is traced, and none for the others.
        """
        if self.problem.has_arrays:
            parts = []
            for parameter, value in zip(self.problem.declared, entries, strict=True):
                if np.ndim(value):
                    require_shape("A starting point", parameter.name, value, parameter.shape)
                value = jnp.asarray(value, self.scale.dtype)
                parts.append(jnp.broadcast_to(value, parameter.shape).ravel())
            return jnp.concatenate(parts)
        traced = {i: x for i, x in enumerate(entries) if isinstance(x, jax.core.Tracer)}
        known = [0.0 if i in traced else x for i, x in enumerate(entries)]
        vector = jnp.asarray(np.array(known, self.scale.dtype))
        for i, entry in traced.items():
            vector = jnp.where(np.arange(len(entries)) == i, entry, vector)
        return vector
