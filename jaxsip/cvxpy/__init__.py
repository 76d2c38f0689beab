"""CVXPY problems in jaxsip: `Layer` makes a JAX function of one, and `SOLVER` solves one."""

try:
    import cvxpy as _cvxpy  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "jaxsip.cvxpy needs CVXPY. Install it with: pip install 'jaxsip[cvxpy]'", name="cvxpy"
    ) from error

from jaxsip.cvxpy._layer import Layer
from jaxsip.cvxpy._solver import SOLVER

__all__ = ["SOLVER", "Layer"]
