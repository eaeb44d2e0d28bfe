"""Build and read Lockstep stores."""

from lockstep._build import Version, build
from lockstep._native import BuildError

__all__ = ["BuildError", "Version", "build"]
