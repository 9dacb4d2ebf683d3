"""The library, in layers. Nothing here is public under this path."""

from jaxprox import _former_paths

_former_paths.restore()  # An old pickle imports this package before it looks up any name.
