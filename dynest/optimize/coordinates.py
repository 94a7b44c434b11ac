"""Free parameters as coordinates with simple bounds.

    stick breaking:      p_n = x_n (1 - p_1 - ... - p_n-1),      0 <= x_n <= 1

Each coordinate x_n of a simplex is one entry's share of what is left. The largest entry goes last
and takes the rest, so that any other can reach 0 at its own bound. Correlations become partial
correlations.
"""

from itertools import groupby

import numpy as np

from dynest.arrays import Array, Floats
from dynest.optimize.correlations import EDGE, PartialCorrelations
from dynest.spec.parameters import Parameters


class Coordinates:
    def __init__(self, parameters: Parameters, values: Floats) -> None:
        entries = parameters.entries
        self._values = values.copy()
        self.free = parameters.free
        # By name, so that the order typed changes nothing.
        free = sorted(self.free, key=lambda n: (entries[n].group, entries[n].name))
        self._plain = [n for n in free if not entries[n].in_simplex]
        grouped = groupby((n for n in free if entries[n].in_simplex), lambda n: entries[n].group)
        self._sticks = [sorted(members, key=lambda n: values[n]) for _, members in grouped]
        self._lengths = [float(values[stick].sum()) for stick in self._sticks]

        self.positions = [*self._plain, *(n for stick in self._sticks for n in stick[:-1])]
        """The parameter that each coordinate stands for."""
        self.names = [entries[n].name for n in self.positions]
        self.lower = np.array([entries[n].lower for n in self.positions])
        self.upper = np.array([entries[n].upper for n in self.positions])
        shares = [values[s][:-1] / np.cumsum(values[s][::-1])[::-1][:-1] for s in self._sticks]
        self._correlation_blocks, partial = (
            [PartialCorrelations(parameters, each) for each in parameters.triangles],
            values.copy(),
        )
        for correlations in self._correlation_blocks:
            correlations.convert(partial, to_partial=True)
        self.start = np.concatenate([partial[self._plain], *shares])
        members = {n for correlations in self._correlation_blocks for n in correlations.members}
        self._of_correlations = [own for own, n in enumerate(self._plain) if n in members]
        partials = {n for correlations in self._correlation_blocks for n in correlations.partial}
        self.is_partial = np.array([n in partials for n in self.positions], dtype=bool)
        for bounds, edge in ((self.lower, -EDGE), (self.upper, EDGE)):
            # Converting there and back must not move a coordinate off its bound.
            beyond = self.is_partial & (self.start / edge > 1 - 1e-12)
            bounds[self.is_partial], bounds[beyond] = edge, self.start[beyond]

    def __len__(self) -> int:
        return len(self.positions)

    def _unbroken(self, x: Array) -> Array:
        values = self._values.astype(x.dtype)
        values[self._plain] = x[: len(self._plain)]
        for correlations in self._correlation_blocks:
            correlations.convert(values, to_partial=False)
        return values

    def values(self, x: Floats) -> Floats:
        """All parameters, fixed ones too."""
        values, column = self._unbroken(x), len(self._plain)
        for stick, left in zip(self._sticks, self._lengths, strict=True):
            for position in stick[:-1]:
                values[position] = left * x[column]
                left, column = left * (1 - x[column]), column + 1
            values[stick[-1]] = left
        return values

    def jacobian(self, x: Floats) -> Floats:
        """(free parameter, coordinate)."""
        derivatives, column = np.zeros((len(self._values), len(x))), len(self._plain)
        derivatives[self._plain, range(column)] = 1.0
        for own in self._of_correlations:
            derivatives[:, own] = (
                self._unbroken(x + 1e-100j * (np.arange(len(x)) == own)).imag * 1e100
            )
        for stick, left in zip(self._sticks, self._lengths, strict=True):
            left_derivatives = np.zeros(len(x))
            for position in stick[:-1]:
                derivatives[position] = left_derivatives * x[column]
                derivatives[position, column] = left
                left_derivatives = left_derivatives - derivatives[position]
                left, column = left * (1 - x[column]), column + 1
            derivatives[stick[-1]] = left_derivatives
        return derivatives[self.free]
