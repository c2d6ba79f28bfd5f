"""The errors of solves that fail."""

from collections.abc import Sequence

_SHOWN_RESIDUALS = 12


class ConvergenceError(RuntimeError):
    """A solve did not converge. The flow is left in the state that it had before.

    Attributes:
        residuals: The norm of the residual at each iteration.
    """

    def __init__(self, message: str, residuals: Sequence[float] = ()) -> None:
        """Append the end of the residual history to the message."""
        self.residuals = list(residuals)
        shown = [f"{norm:.2e}" for norm in self.residuals[-_SHOWN_RESIDUALS:]]
        shown = ["..."] * (len(residuals) > _SHOWN_RESIDUALS) + shown
        super().__init__(f"{message}\nResidual history: {', '.join(shown)}" if shown else message)


class MissingExtra(ValueError, ImportError):
    """A file cannot be read without a package that is not installed."""


class LinearFailure(Exception):
    """A linear solver cannot cope with this Jacobian, on any rank. It may with another."""


class Singular(LinearFailure):
    """The Jacobian has no inverse."""

    def __init__(self) -> None:
        """Say so."""
        super().__init__("the Jacobian is singular")


class Stalled(LinearFailure):
    """A Krylov method did not converge."""


def reason_name(reasons: type, reason: int) -> str:
    """The name of one of PETSc's converged reasons."""
    return next(name for name, value in vars(reasons).items() if value == reason and "_" in name)
