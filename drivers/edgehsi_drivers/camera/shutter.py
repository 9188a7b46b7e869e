"""Moving a camera's shutter."""

from collections.abc import Iterable

from edgehsi_drivers.camera.nodes import Nodes
from edgehsi_drivers.camera.settings import NodeWrite

_PULSE_NODES = ("MotorShutter_PulseFwd", "MotorShutter_PulseRev")


def move_shutter(nodes: Nodes, writes: Iterable[NodeWrite]) -> None:
    """Make the writes that move it.

    On Specim's cameras the write itself is a pulse to the motor, and one that repeats the node's value may be ignored.
    Such a write is changed by one.
    """
    for write in writes:
        value = write.value
        if write.node in _PULSE_NODES and str(last := nodes.read(write.node)) == str(value):
            value = last - 1 if last > 1 else last + 1
        nodes.write(write.node, value, optional=write.optional)
