"""Which precision the products have on the hardware at hand."""

from functools import cache

import jax

from loudar_jax.settings import check_choice

PRECISIONS = ("auto", "float32", "bfloat16")


def resolve_precision(precision: str) -> str:
    """Turn "auto" into bfloat16 where the hardware has units for it; without them it is slower than float32."""
    check_choice(PRECISIONS, precision, "precision")
    if precision != "auto":
        return precision
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        fast = _cpu_has_bfloat16()
    elif device.platform == "gpu":
        fast = str(getattr(device, "compute_capability", "")).split(".")[0] not in ("5", "6", "7")
    else:
        fast = True
    return "bfloat16" if fast else "float32"


@cache
def _cpu_has_bfloat16() -> bool:
    """Whether the CPU has AVX512-BF16. Only Linux tells; elsewhere the user must ask for bfloat16."""
    try:
        with open("/proc/cpuinfo", "rb") as description:  # noqa: PTH123 (the core does not import pathlib)
            return any(b" avx512_bf16" in line for line in description)
    except OSError:
        return False
