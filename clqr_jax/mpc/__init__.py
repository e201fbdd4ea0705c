"""Model predictive controllers and their closed loops, built on the public interface alone."""

from ._controller import Controller, ControllerState
from ._simulation import Run, simulate
from ._state_space import from_state_space
from ._tracker import Tracker, TrackerState

__all__: list[str] = [
    "Controller",
    "ControllerState",
    "Run",
    "Tracker",
    "TrackerState",
    "from_state_space",
    "simulate",
]
