"""libaravis 0.8 and the few functions of GLib that go with it, through ctypes. They are loaded at their first use."""

import ctypes
import ctypes.util
import sys
from collections.abc import Callable
from ctypes import POINTER, byref, c_char_p, c_double, c_int, c_int64, c_size_t, c_uint, c_uint64, c_void_p
from functools import cache
from typing import Any

from edgehsi.plugins import InputError

_FILE_NAMES = {"darwin": "lib{}.0.dylib", "win32": "lib{}-0.dll"}
_INSTALL = {
    "darwin": "brew install aravis",
    "win32": "pacman -S mingw-w64-ucrt-x86_64-aravis in MSYS2, with its ucrt64\\bin on PATH",
}
_INSTALL_ON_LINUX = "sudo apt install libaravis-0.8-0, or sudo dnf install aravis"
ARAVIS = "aravis-0.8"
_GLIB = ("gobject-2.0", "gio-2.0", "glib-2.0")

# Of ArvDeviceError: not connected, transfer error, timeout, and not the controller.
_LINK_FAULTS = (2, 4, 5, 10)


class _GError(ctypes.Structure):
    _fields_ = (("domain", c_uint), ("code", c_int), ("message", c_char_p))


class GSList(ctypes.Structure):
    """A link of a list of texts."""

    _fields_ = (("text", c_char_p), ("next", c_void_p))


class AravisError(Exception):
    """What a function of Aravis reported."""

    def __init__(self, message: str, is_link_fault: bool = False) -> None:
        super().__init__(message)
        self.is_link_fault = is_link_fault


_OBJECT = c_void_p
_ERROR = POINTER(POINTER(_GError))
_FEATURE = (_OBJECT, c_char_p)

# The type of each function's result, and then those of its arguments. One that ends in an error raises it instead.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "g_free": (None, c_void_p),
    "g_error_free": (None, POINTER(_GError)),
    "g_object_unref": (None, _OBJECT),
    "g_object_set": (None, _OBJECT, c_char_p),  # and more
    "g_type_check_instance_is_a": (c_int, _OBJECT, c_size_t),
    "g_inet_address_new_from_string": (_OBJECT, c_char_p),
    "arv_enable_interface": (None, c_char_p),
    "arv_disable_interface": (None, c_char_p),
    "arv_update_device_list": (None,),
    "arv_get_n_devices": (c_uint,),
    **{f"arv_get_device_{name}": (c_char_p, c_uint) for name in ("id", "address", "vendor", "model", "protocol")},
    "arv_get_device_serial_nbr": (c_char_p, c_uint),
    "arv_open_device": (_OBJECT, c_char_p, _ERROR),
    "arv_gv_device_new": (_OBJECT, _OBJECT, _OBJECT, _ERROR),
    "arv_gv_device_is_controller": (c_int, _OBJECT),
    "arv_gv_device_auto_packet_size": (c_uint, _OBJECT, _ERROR),
    "arv_gv_device_set_packet_size_adjustment": (None, _OBJECT, c_int),
    "arv_gv_device_set_stream_options": (None, _OBJECT, c_int),
    "arv_device_error_quark": (c_uint,),
    "arv_device_read_register": (c_int, _OBJECT, c_uint64, POINTER(c_uint), _ERROR),
    "arv_device_create_stream": (_OBJECT, _OBJECT, c_void_p, c_void_p, _ERROR),
    "arv_device_get_feature": (_OBJECT, *_FEATURE),
    "arv_device_execute_command": (None, *_FEATURE, _ERROR),
    "arv_device_get_integer_feature_value": (c_int64, *_FEATURE, _ERROR),
    "arv_device_set_integer_feature_value": (None, *_FEATURE, c_int64, _ERROR),
    "arv_device_get_integer_feature_bounds": (None, *_FEATURE, POINTER(c_int64), POINTER(c_int64), _ERROR),
    "arv_device_get_integer_feature_increment": (c_int64, *_FEATURE, _ERROR),
    "arv_device_get_float_feature_value": (c_double, *_FEATURE, _ERROR),
    "arv_device_set_float_feature_value": (None, *_FEATURE, c_double, _ERROR),
    "arv_device_get_float_feature_bounds": (None, *_FEATURE, POINTER(c_double), POINTER(c_double), _ERROR),
    "arv_device_get_boolean_feature_value": (c_int, *_FEATURE, _ERROR),
    "arv_device_set_boolean_feature_value": (None, *_FEATURE, c_int, _ERROR),
    "arv_device_get_string_feature_value": (c_char_p, *_FEATURE, _ERROR),
    "arv_device_set_string_feature_value": (None, *_FEATURE, c_char_p, _ERROR),
    "arv_device_dup_available_enumeration_feature_values_as_strings": (
        *(POINTER(c_char_p), *_FEATURE, POINTER(c_uint), _ERROR),
    ),
    **{
        f"arv_gc_{name}_get_type": (c_size_t,)
        for name in ("enumeration", "command", "boolean", "float", "integer", "string", "category", "feature_node")
    },
    **{f"arv_gc_feature_node_is_{name}": (c_int, _OBJECT, _ERROR) for name in ("implemented", "available", "locked")},
    "arv_gc_feature_node_get_actual_access_mode": (c_int, _OBJECT),
    "arv_gc_category_get_features": (c_void_p, _OBJECT),
    "arv_buffer_new": (_OBJECT, c_size_t, c_void_p),
}
# These are called for each frame, and return at once. They keep the GIL, since getting it back can take milliseconds.
_QUICK_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "arv_stream_push_buffer": (None, _OBJECT, _OBJECT),
    "arv_stream_try_pop_buffer": (_OBJECT, _OBJECT),
    "arv_stream_get_n_buffers": (None, _OBJECT, POINTER(c_int), POINTER(c_int)),
    "arv_stream_get_n_infos": (c_uint, _OBJECT),
    "arv_stream_get_info_name": (c_char_p, _OBJECT, c_uint),
    "arv_stream_get_info_uint64": (c_uint64, _OBJECT, c_uint),
    "arv_buffer_get_status": (c_int, _OBJECT),
    "arv_buffer_get_payload_type": (c_int, _OBJECT),
    "arv_buffer_get_frame_id": (c_uint64, _OBJECT),
    "arv_buffer_get_timestamp": (c_uint64, _OBJECT),
    "arv_buffer_get_data": (c_void_p, _OBJECT, POINTER(c_size_t)),
    "arv_buffer_get_image_pixel_format": (c_uint, _OBJECT),
    "arv_buffer_get_image_width": (c_int, _OBJECT),
    "arv_buffer_get_image_height": (c_int, _OBJECT),
    "arv_buffer_get_image_padding": (None, _OBJECT, POINTER(c_int), POINTER(c_int)),
}
_OPTIONAL = ("arv_buffer_get_image_padding",)  # since 0.8.23


class Library:
    """Has each of the functions above as an attribute of its name. One that an older Aravis lacks does nothing."""

    def __init__(self) -> None:
        libraries = [_load_file(name) for name in (ARAVIS, *_GLIB)]
        for signatures, prototype in ((_SIGNATURES, ctypes.CFUNCTYPE), (_QUICK_SIGNATURES, ctypes.PYFUNCTYPE)):
            for name, signature in signatures.items():
                home = next((each for each in libraries if hasattr(each, name)), None)
                if home is None and name not in _OPTIONAL:
                    raise InputError(f"libaravis is too old: it lacks {name}. Install 0.8.20 or a later 0.8.")
                function = prototype(*signature)((name, home)) if home else lambda *_: None
                setattr(self, name, self._raising(function) if signature[-1] is _ERROR else function)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)

    def is_a(self, instance: int, kind: str) -> bool:
        """Tell whether a node is of the class or has the interface ArvGc<Kind>."""
        return bool(self.g_type_check_instance_is_a(instance, getattr(self, f"arv_gc_{kind}_get_type")()))

    def _raising(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            error = POINTER(_GError)()
            result = function(*arguments, byref(error))
            if not error:
                return result
            found = error.contents
            is_link_fault = found.domain == self.arv_device_error_quark() and found.code in _LINK_FAULTS
            message = text(found.message)
            self.g_error_free(error)
            raise AravisError(message, is_link_fault)

        return call


@cache
def load() -> Library:
    """Load Aravis. If it is missing, the InputError says how to install it."""
    return Library()


def text(raw: bytes | None) -> str:
    """Decode a text from a camera, which may be in any encoding."""
    return (raw or b"").decode(errors="replace").strip()


def _load_file(name: str) -> ctypes.CDLL:
    file_name = _FILE_NAMES.get(sys.platform, "lib{}.so.0").format(name)
    try:
        return ctypes.CDLL(file_name, winmode=0)  # on Windows, that searches PATH too
    except OSError as error:
        if found := ctypes.util.find_library(name):  # such as in Homebrew's folder
            return ctypes.CDLL(found)
        command = _INSTALL.get(sys.platform, _INSTALL_ON_LINUX)
        raise InputError(f"aravis:// needs the library {file_name}, which is missing. Install it: {command}") from error
