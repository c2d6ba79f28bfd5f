"""Translations and rotations, and which of them may take one set of points to another."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_LEAST_ANGLE = 1e-4
"""A rotation's matrix less the identity has two singular values above this, and in 3D one zero."""


class Motion(NamedTuple):
    """x → turn x + shift."""

    turn: NDArray
    shift: NDArray

    @staticmethod
    def translation(shift: NDArray) -> "Motion":
        """That by a vector."""
        return Motion(np.eye(len(shift)), shift)

    @staticmethod
    def fitted(here: NDArray, there: NDArray) -> "Motion":
        """The one that takes rows of points nearest to others (Kabsch, 1976)."""
        start, end = here.mean(axis=0), there.mean(axis=0)
        left, _, right = np.linalg.svd((there - end).T @ (here - start))
        left[:, -1] *= np.sign(np.linalg.det(left @ right))
        return Motion(left @ right, end - left @ right @ start)

    def __call__(self, x: NDArray) -> NDArray:
        """The images of rows of points."""
        return x @ self.turn.T + self.shift

    @property
    def inverse(self) -> "Motion":
        """The way back."""
        return Motion(self.turn.T, -self.shift @ self.turn)

    @property
    def is_turn(self) -> bool:
        """Whether it is no translation."""
        return bool((self.turn != np.eye(len(self.shift))).any())

    def along_axis(self, vectors: NDArray) -> NDArray:
        """The part of rows of vectors that it does not turn."""
        return vectors - (vectors @ self.turn.T - vectors) @ self._to_axis.T

    def onto_axis(self, x: NDArray) -> NDArray:
        """The nearest points that it leaves in place."""
        return x - (self(x) - x) @ self._to_axis.T

    @property
    def _to_axis(self) -> NDArray:
        change = self.turn - np.eye(len(self.shift))
        return np.linalg.pinv(change, _LEAST_ANGLE)


def rotations(here: NDArray, there: NDArray, tolerance: float) -> Iterator[Motion]:
    """Those that match the centres and the outermost points of two sets, the smallest first.

    Symmetric sets have several. Rotations that also slide along their axis are left out: they
    would match the ends of a square duct that were meshed differently, and twist the flow.
    """
    centres = here.mean(axis=0), there.mean(axis=0)
    arms, others = here - centres[0], np.unique(there, axis=0) - centres[1]
    anchors = [0 * centres[0], arms[np.linalg.norm(arms, axis=1).argmax()]]
    if here.shape[1] == 3:
        anchors.append(arms[np.linalg.norm(np.cross(arms, anchors[1]), axis=1).argmax()])
    matches = [anchors[:1]]
    for count, anchor in enumerate(anchors[1:], 1):
        wanted = np.linalg.norm(anchor - anchors[:count], axis=1)
        matches = [
            [*match, point]
            for match in matches
            for gaps in [np.linalg.norm(others[:, None] - match, axis=2) - wanted]
            for point in others[(abs(gaps) <= tolerance).all(axis=1)]
        ]
    found = [Motion.fitted(centres[0] + anchors, centres[1] + match) for match in matches]
    for motion in sorted(found, key=lambda motion: -motion.turn.trace()):
        if np.linalg.norm(motion.along_axis(centres[1] - centres[0])) <= tolerance:
            yield motion
