"""Hadoop's globs: *, ?, [a-c], [^a-c] and {a,b}, with a backslash before a character that stands for itself."""

import re

GLOB = re.compile(r"[*?\[{]")
HIDDEN = re.compile(r"(^|/)(\.|_[^=/]*(/|$))|\._COPYING_$")  # what Spark passes over, in a path below a table's folder
_TOKEN = re.compile(r"\\.|\[[^\]]+\]|.", re.DOTALL)


def literal(path: str) -> str:
    """`path` with the characters that Hadoop would take for a glob escaped."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def unescaped(pattern: str) -> str:
    return re.sub(r"\\(.)", r"\1", pattern)


def is_literal(pattern: str) -> bool:
    return not GLOB.search(re.sub(r"\\.", "", pattern))


def matches(pattern: str, name: str) -> bool:
    """For one step of a path. A pattern that is not well formed matches nothing."""
    expression, depth = "", 0
    for token in _TOKEN.findall(pattern):
        if token == "{":
            expression, depth = expression + "(?:", depth + 1
        elif token == "}" and depth:
            expression, depth = expression + ")", depth - 1
        elif token == "," and depth:
            expression += "|"
        elif token in ("*", "?"):
            expression += ".*" if token == "*" else "."
        elif token.startswith("[") and token.endswith("]"):
            expression += re.sub(r"^\[!", "[^", token)
        else:
            expression += re.escape(token[-1])
    try:
        return re.fullmatch(expression, name, re.DOTALL) is not None
    except re.error:
        return False
