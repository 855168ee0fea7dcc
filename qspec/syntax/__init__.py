"""Text to tree. The only package that imports Lark."""

from qspec.syntax.decoding import read_source, source_from_text
from qspec.syntax.parser import parse, parse_expression

__all__ = ["parse", "parse_expression", "read_source", "source_from_text"]
