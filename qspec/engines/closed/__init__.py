from qspec.engines import Declined, Solver
from qspec.ir.system import System


def solver(system: System, may_approximate: bool) -> Solver:
    raise Declined("this engine is not built yet")
