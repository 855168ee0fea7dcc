"""How to solve, as opposed to what."""

from dataclasses import dataclass

ENGINES = ("auto", "closed", "ctmc", "sim")


@dataclass(frozen=True)
class Settings:
    engine: str = "auto"
    seed: int = 1
    precision: float = 0.01
    arrivals: int | None = None
    workers: int | None = None  # None for every core
    budget: int | None = None  # simulated events a run; None for the simulator's own
    cluster: str | None = None
    resume: bool = False

    def __post_init__(self) -> None:
        if self.engine not in ENGINES:
            raise ValueError(f"the engine must be one of {', '.join(ENGINES)}")
        if not 0 < self.precision < 1:
            raise ValueError("the precision must be between 0 and 1")
        for name, least in (("seed", 0), ("arrivals", 1), ("workers", 1), ("budget", 1)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int) and value >= least):
                raise ValueError(f"`{name}` must be a whole number from {least} up")
