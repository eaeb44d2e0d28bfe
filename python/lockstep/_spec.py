"""What a StoreVersion may say. Kubernetes clients drop a field that they do not know, and the check with it."""

import difflib
import operator
import re
from collections.abc import Mapping
from typing import Any

_LABEL = "[a-z0-9]([-a-z0-9]*[a-z0-9])?"
_MOST_INT64 = 2**63 - 1
_MOST_PROBES = 100
_LONGEST_PROBE = 1024
LIMITS = {
    "maxGrowthPercent": 1_000_000,
    "maxLostKeysPercent": 100,
    "maxNullRisePercent": 100,
    "maxShrinkPercent": 100,
    "minRecords": _MOST_INT64,
}
CHECKS = sorted([*LIMITS, "allowSchemaChange", "probeKeys"])


def store(name: str) -> str:
    if not (isinstance(name, str) and len(name) <= 63 and re.fullmatch(rf"{_LABEL}(\.{_LABEL})*", name)):
        raise ValueError(
            f"{name!r} is no name for a store: use up to 63 lower-case letters and digits, with - or . between them"
        )
    return name


def cluster(name: str) -> str:
    if not (isinstance(name, str) and len(name) <= 52 and re.fullmatch(f"(?=[a-z]){_LABEL}", name)):
        raise ValueError(
            f"{name!r} is no name for a cluster: use up to 52 lower-case letters and digits, "
            "with a letter first and - between them"
        )
    return name


def table(name: str) -> str:
    if not (isinstance(name, str) and re.fullmatch("[A-Za-z0-9][-_A-Za-z0-9]{0,62}", name)):
        raise ValueError(
            f"{name!r} is no name for a table: use up to 63 letters, digits, - and _, with a letter or digit first"
        )
    return name


def whole_number(what: str, value: Any, most: int = _MOST_INT64) -> int:
    number = int(value) if isinstance(value, float) and value.is_integer() else value
    if isinstance(number, bool) or not hasattr(number, "__index__") or not 0 <= number <= most:
        raise ValueError(f"{what} is a whole number from 0 to {most}, not {value!r}")
    return operator.index(number)


def checks(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _check(name, value) for name, value in given.items()}


def _check(name: str, value: Any) -> Any:
    if name not in CHECKS:
        alike = difflib.get_close_matches(str(name), CHECKS, 1)
        advice = f"did you mean {alike[0]}?" if alike else f"the checks are {', '.join(CHECKS)}"
        raise ValueError(f"there is no check {name!r}; {advice}")
    if value is None:
        return None
    if name in LIMITS:
        return whole_number(name, value, LIMITS[name])
    if name == "probeKeys":
        is_short = isinstance(value, list | tuple) and len(value) <= _MOST_PROBES
        if not (is_short and all(isinstance(key, str) and len(key) <= _LONGEST_PROBE for key in value)):
            raise ValueError(
                f"probeKeys is a list of up to {_MOST_PROBES} strings, of up to {_LONGEST_PROBE} characters each"
            )
        return list(value)
    if not isinstance(value, bool):
        raise ValueError(f"{name} is True or False, not {value!r}")  # noqa: TRY004
    return value
