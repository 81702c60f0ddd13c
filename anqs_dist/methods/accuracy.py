"""What a method says of the distance from its energy to the exact one."""

from typing import Any, NamedTuple

CHEMICAL_ACCURACY = 1.6e-3
"""One kcal/mol, in hartree."""
ROUNDING = 1e-6
"""In hartree: a difference too small to warn of."""
EXACT_ERROR = 1e-8
"""In hartree: the error bar of an energy from a whole sector, whose determinants were counted."""


class ErrorEstimate(NamedTuple):
    """An estimate of the exact energy, in hartree. Its three figures are None if there is none.

    Attributes:
        estimated_error: How far the variational energy probably lies above the exact one.
        best_estimate: The variational energy less that. It is not variational.
        best_estimate_error: The uncertainty of that; no bound.
        note: For the user: why there is no estimate, or why its error bar is so wide. Else it is empty.
        may_be_excited: Whether the note is that another state may lie lower.
    """

    estimated_error: float | None = None
    best_estimate: float | None = None
    best_estimate_error: float | None = None
    note: str = ""
    may_be_excited: bool = False

    @classmethod
    def decline(cls, reason: str, *, may_be_excited: bool = False) -> "ErrorEstimate":
        """Return no estimate, for a reason that completes a sentence."""
        return cls(note=f"The error cannot be estimated: {reason}", may_be_excited=may_be_excited)

    def meets(self, accuracy: float) -> bool:
        """Tell whether the best estimate can be trusted to lie so near the exact energy."""
        return self.best_estimate_error is not None and self.best_estimate_error <= accuracy

    def describe(self, accuracy: float | None, notes: list[str], advice: str = "") -> dict[str, Any]:
        """Return the fields of ``Result`` that follow from this estimate.

        Args:
            accuracy: The one that was asked for, if any.
            notes: The state's other notes, which come first.
            advice: Sentences on what it would take to reach the accuracy.
        """
        notes = [*notes, *filter(None, [self.note])]
        if accuracy and not self.meets(accuracy):
            state = (
                ", as far as can be told."
                if self.best_estimate_error is None
                else f": the best estimate is good to {1e3 * self.best_estimate_error:.2g} mHa. {advice}"
            )
            notes.append(f"The accuracy of {1e3 * accuracy:.3g} mHa has not been reached{state}".strip())
        figures = dict(zip(self._fields[:3], self, strict=False))
        return figures | {"accuracy_reached": self.meets(accuracy) if accuracy else None, "notes": notes}
