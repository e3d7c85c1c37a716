"""Where a frame stands in its trajectory."""

from dataclasses import dataclass, replace

from gpuexc.model.errors import warn
from gpuexc.model.frame import Frame


@dataclass(frozen=True, slots=True)
class Placement:
    """What is known of a frame from outside its own files. None leaves the frame's value."""

    trajectory: str | None = None
    time: float | None = None
    #: A state's number (0 is the ground state), or (multiplicity, root), where root 1 is the lowest
    #: state of that multiplicity, the ground state included.
    active: int | tuple[int, int] | None = None
    #: Whether `trajectory` is only a guess from folder names, which a frame's own name overrules.
    guessed: bool = False

    def apply(self, frame: Frame) -> Frame:
        trajectory = frame.trajectory if self.guessed and frame.trajectory else self.trajectory
        placed = frame.at(time=self.time, trajectory=trajectory)
        return placed if self.active is None else replace(placed, active=self._state_number(frame))

    def _state_number(self, frame: Frame) -> int | None:
        if not isinstance(self.active, tuple):
            if self.active is not None and self.active > frame.n_states:
                return self._absent(frame, f"state {self.active}")
            return self.active
        multiplicity, root = self.active
        if multiplicity == frame.reference_multiplicity:
            root -= 1
            if root == 0:
                return 0
        numbers = [n for n, m in enumerate(frame.multiplicities.tolist(), 1) if m == multiplicity]
        if root > len(numbers):
            return self._absent(frame, f"excited state {root} of multiplicity {multiplicity}")
        return numbers[root - 1]

    @staticmethod
    def _absent(frame: Frame, state: str) -> None:
        warn(
            f"{frame.source}: the active state ({state}) was not computed; `active` is left empty",
            "active absent",
        )
        return None
