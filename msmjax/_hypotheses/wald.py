"""Wald's test, as a row of a table of tests."""

import math
from typing import Any

Row = dict[str, Any]


def wald_test(estimate: float, std_error: float) -> Row:
    z = estimate / std_error
    p_value = math.erfc(abs(z) / math.sqrt(2))
    return {"estimate": estimate, "std_error": std_error, "statistic": z, "p_value": p_value}
