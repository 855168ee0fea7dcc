"""`samples(...)` and `trace(...)`: values that come from a log."""

from qspec.diagnostics import fault
from qspec.ir.expr import Const
from qspec.ir.names import Context, Names
from qspec.syntax import tree

LOG_FAMILIES = ("samples", "trace")


def lower_log(name: str, call: tree.Call, context: Context, names: Names) -> Const:
    raise fault(f"this release cannot read logs, so it declines `{name}`", call.span)
