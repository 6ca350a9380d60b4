"""The joint method: attempts at a search, and a final fit of the best."""

from pumjax.solvers.joint.method import Joint
from pumjax.solvers.joint.raar import joint_step

__all__ = ["Joint", "joint_step"]
