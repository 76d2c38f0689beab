"""Calls JAX functions, such as solves, from PyTorch."""

try:
    import torch as _torch  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "jaxsip.torch needs PyTorch. Install it with: pip install 'jaxsip[torch]'", name="torch"
    ) from error

from jaxsip.torch._wrap import wrap

__all__ = ["wrap"]
