"""A camera's nodes, as Aravis reads them from its description."""

import ctypes
from ctypes import byref, c_double, c_int64, c_uint
from typing import Any

from edgehsi_drivers.aravis.library import AravisError, GSList, load, text
from edgehsi_drivers.camera.transport import Kind

# In this order, because an enumeration is also an integer and a string.
_KINDS = (Kind.ENUMERATION, Kind.COMMAND, Kind.BOOLEAN, Kind.FLOAT, Kind.INTEGER, Kind.STRING)
_READ_ONLY = 0
_WRITE_ONLY = 1
_PRIVILEGE_REGISTER = 0xA00
_HAS_CONTROL = 0b11


class AravisNodeMap:
    """The `NodeMap` of an ArvDevice."""

    def __init__(self, device: int, is_gige: bool) -> None:
        self.has_gone = False
        """Whether the last `ping` failed. Each further request would take seconds to fail too."""
        self._device = device
        self._is_gige = is_gige
        self._aravis = load()

    def names(self) -> list[str]:
        aravis = self._aravis
        names = ["Root"]
        for name in names:  # which grows by the features of each category
            node = self._node(name)
            link = aravis.arv_gc_category_get_features(node) if node and aravis.is_a(node, "category") else None
            while link:
                entry = GSList.from_address(link)
                if text(entry.text) not in names:
                    names.append(text(entry.text))
                link = entry.next
        return names

    def kind(self, name: str) -> Kind | None:
        aravis = self._aravis
        node = self._node(name)
        if not node or not aravis.is_a(node, "feature_node") or not aravis.arv_gc_feature_node_is_implemented(node):
            return None
        return next((kind for kind in _KINDS if aravis.is_a(node, kind.name.lower())), Kind.OTHER)

    def is_readable(self, name: str) -> bool:
        return self._has_access(name, but_for=_WRITE_ONLY)

    def is_writable(self, name: str) -> bool:
        is_locked = self._aravis.arv_gc_feature_node_is_locked(self._node(name))
        return not is_locked and self._has_access(name, but_for=_READ_ONLY)

    def get(self, name: str) -> Any:
        accessor = self._accessor(name)
        value = getattr(self._aravis, f"arv_device_get_{accessor}_feature_value")(self._device, name.encode())
        if accessor == "string":
            return text(value)
        return bool(value) if accessor == "boolean" else value

    def set(self, name: str, value: Any) -> None:
        if value is None:
            self._aravis.arv_device_execute_command(self._device, name.encode())
        else:
            write = getattr(self._aravis, f"arv_device_set_{self._accessor(name)}_feature_value")
            write(self._device, name.encode(), value.encode() if isinstance(value, str) else value)

    def choices(self, name: str) -> tuple[str, ...]:
        count = c_uint()
        list_choices = self._aravis.arv_device_dup_available_enumeration_feature_values_as_strings
        texts = list_choices(self._device, name.encode(), byref(count))
        choices = tuple(text(texts[index]) for index in range(count.value))
        self._aravis.g_free(ctypes.cast(texts, ctypes.c_void_p))
        return choices

    def limits(self, name: str) -> tuple[float, float, int]:
        aravis = self._aravis
        feature = (self._device, name.encode())
        if self.kind(name) is Kind.FLOAT:
            low, high = c_double(), c_double()
            aravis.arv_device_get_float_feature_bounds(*feature, byref(low), byref(high))
            return low.value, high.value, 1
        least, most = c_int64(), c_int64()
        aravis.arv_device_get_integer_feature_bounds(*feature, byref(least), byref(most))
        return least.value, most.value, max(aravis.arv_device_get_integer_feature_increment(*feature), 1)

    def ping(self) -> None:
        self.has_gone = True
        value = c_uint()
        self._aravis.arv_device_read_register(self._device, _PRIVILEGE_REGISTER if self._is_gige else 0, byref(value))
        if self._is_gige and not value.value & _HAS_CONTROL:
            raise AravisError("it has restarted, or has given up on this program", is_link_fault=True)
        self.has_gone = False

    def _node(self, name: str) -> int | None:
        node: int | None = self._aravis.arv_device_get_feature(self._device, name.encode())
        return node

    def _has_access(self, name: str, but_for: int) -> bool:
        node = self._node(name)
        is_available = bool(self._aravis.arv_gc_feature_node_is_available(node))
        return is_available and self._aravis.arv_gc_feature_node_get_actual_access_mode(node) != but_for

    def _accessor(self, name: str) -> str:
        """Return the word in the names of Aravis's functions for this node."""
        kind = self.kind(name)
        return kind.name.lower() if kind in (Kind.INTEGER, Kind.FLOAT, Kind.BOOLEAN) else "string"
