"""NumPy's `ArrayLike`, in a form that can be given a shape."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
else:
    # From NumPy 2.5 on it is a lazy alias, on which jaxtyping fails.
    ArrayLike = Any

__all__ = ["ArrayLike"]
