"""From a file to a Config, or to every mistake in it with its line and key."""

from collections.abc import Iterable
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from keylease.config import checks
from keylease.config.document import Document, DocumentError, Location
from keylease.config.schema import Config
from keylease.errors import ConfigError, Problem
from keylease.settings import Source
from keylease.text import printable, read_text

_MAX_SIZE = 4 * 2**20

_MESSAGES = {
    "missing": "is required",
    "tuple_type": "should be a list, as in [a, b]",
    "dict_type": "should be a mapping of keys to values",
    "model_type": "should be a mapping of keys to values",
    "string_type": "should be text; quote it if it starts with '{' or '['",
    "path_type": "should be a path",
    "bool_parsing": "should be true or false",
    "bool_type": "should be true or false",
    "int_parsing": "should be a whole number",
    "byte_size": "should be a size such as 10MiB",
    "byte_size_unit": "should be a size such as 10MiB",
    "too_short": "should not be empty",
}


def load_config(path: str | Path) -> Config:
    """Reads and validates proxy.yaml. No secret is read. Raises ConfigError."""
    return check_config(path)[0]


def check_config(path: str | Path) -> tuple[Config, list[Problem]]:
    """As `load_config`, and also returns warnings: what is valid but probably not safe."""
    return parse_config(Path(path), read_config(Path(path)))


def read_config(path: Path) -> str:
    try:
        return read_text(path, _MAX_SIZE)
    except ValueError as error:
        raise ConfigError([Problem(str(path), None, "", str(error))]) from None


def parse_config(path: Path, text: str) -> tuple[Config, list[Problem]]:
    try:
        document = Document(text)
    except DocumentError as error:
        raise ConfigError([_problem(path, error)]) from None

    def located(findings: Iterable[checks.Finding]) -> list[Problem]:
        return [Problem(str(path), document.line(at), _key(at), message) for at, message in findings]

    problems = [_problem(path, repeat) for repeat in document.repeats]
    source = Source(path.absolute().parent)
    try:
        config = Config.model_validate(document.data, context=source)
    except ValidationError as error:
        problems += located(_findings(error.errors(), source))
    else:
        problems += located(checks.errors(config))
    if problems:
        raise ConfigError(sorted(problems, key=lambda problem: problem.line or 0))
    return config, located(checks.warnings(config))


def _problem(path: Path, error: DocumentError) -> Problem:
    return Problem(str(path), error.line, _key(error.location), str(error))


def _findings(errors: list[ErrorDetails], source: Source) -> Iterable[checks.Finding]:
    for error in errors:
        at = tuple(step for step in error["loc"] if step != "[key]")
        if error["type"] == "extra_forbidden":
            close = source.suggestions.get(str(at[-1]))
            yield at, f"is not a known key; did you mean `{close}`?" if close else "is not a known key"
        elif error["type"] == "too_short" and error["input"]:
            continue  # it is short only of the items that have errors of their own
        else:
            yield at, explain(error)


def explain(error: ErrorDetails) -> str:
    """One of pydantic's errors, in an operator's words."""
    return _MESSAGES.get(error["type"], error["msg"].removeprefix("Value error, ").removeprefix("Input "))


def _key(location: Location) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in location)
    return printable("".join(steps).removeprefix("."))
