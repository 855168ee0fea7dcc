"""`minimize` and `maximize`: the params' ranges, the search over them, and what it found."""
