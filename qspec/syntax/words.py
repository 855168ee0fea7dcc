"""The language's words as patterns, for tools that work on text with no model at hand."""

STATEMENTS = (
    "model|param|include|arrivals|service|servers|schedule|capacity|patience|state|policy|use"
    "|station|route|metric|cost|scenario|sweep|minimi[sz]e|maximi[sz]e|expect|plot"
)
CLAUSES = (
    "batch|serves|speed|power|when|pick|after|while|with|in|step|over|subject +to|within|for"
    "|against|given"
)
QUANTITIES = (
    "response|wait|size|blocked|abandoned|busy_period|jobs|queue|power|empty|batches|throughput"
)
CONSTANTS = "inf|true|false|fcfs|lcfs|ps|las|srpt"
UNITS = "ns|us|µs|μs|ms|s|min|h|day|mW|W|kW|MW|J|kJ|Wh|kWh|USD|EUR|GBP"
