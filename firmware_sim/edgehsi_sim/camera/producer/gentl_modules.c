/* GenTL's entry points for the library, the system, its one interface and device, and their ports. */
#include <stdio.h>

#include "gentl.h"

#define VENDOR "edgehsi"
#define MODEL "simulated camera"
#define SERIAL "SIM0001"
#define TRANSPORT "Custom"

enum { XML_ADDRESS = 0x10000, STUB_ADDRESS = 0x8000 };

static char system_module[] = "TLSystem", interface_module[] = "TLInterface", device_module[] = "TLDevice";
static char camera_port[] = "Device";
char stream_module[] = "TLDataStream";

/* harvesters wants a description from every port, though only the camera's has features. */
static const char STUB_XML[] =
    "<RegisterDescription ModelName='Module' VendorName='edgehsi' StandardNameSpace='None' SchemaMajorVersion='1' "
    "SchemaMinorVersion='1' SchemaSubMinorVersion='0' MajorVersion='1' MinorVersion='0' SubMinorVersion='0' "
    "ProductGuid='6B1D0F3A-52C4-4E7B-9A10-3C8E5D2F7A01' VersionGuid='6B1D0F3A-52C4-4E7B-9A10-3C8E5D2F7A02' "
    "xmlns='http://www.genicam.org/GenApi/Version_1_1'><Category Name='Root'/><Port Name='Device'/>"
    "</RegisterDescription>";

static _Thread_local int32_t last_code;
static _Thread_local const char *last_text = "";

int32_t fail(int32_t code, const char *text) {
    last_text = text;
    return last_code = code;
}

int32_t answer(int32_t kind, const void *value, size_t bytes, ANSWER) {
    if (!size) return fail(INVALID_PARAMETER, "no size was given");
    if (out && *size < bytes) return fail(TOO_SMALL, "the buffer is too small");
    if (out) memcpy(out, value, bytes);
    if (type) *type = kind;
    *size = bytes;
    return OK;
}

static int32_t only_id(uint32_t index, const char *id, void *out, size_t *size) {
    int32_t *type = NULL;
    return index ? fail(INVALID_INDEX, "there is only one") : TEXT(id);
}

static int32_t unplugged(void) { return fail(IO_ERROR, "the camera is unplugged"); }

/* Library and system */

API GCInitLib(void) {
    if (registers) return fail(IN_USE, "the producer is already open");
    return device_load() ? OK : fail(NOT_INITIALIZED, "the camera's files are missing or damaged");
}

API GCCloseLib(void) { return device_unload(), OK; }

API GCGetLastError(int32_t *code, char *out, size_t *size) {
    int32_t *type = NULL;
    *code = last_code;
    return TEXT(last_text);
}

API GCGetInfo(int32_t query, ANSWER) {
    static const char *const texts[] = {
        "edgehsi-sim", VENDOR, MODEL, "1", TRANSPORT, "camera.cti", "camera.cti", MODEL,
    };
    switch (query) {
    case 8: return VALUE(INT32, int32_t, 0); /* ASCII */
    case 9: return VALUE(UINT32, uint32_t, 1); /* GenTL 1.5 */
    case 10: return VALUE(UINT32, uint32_t, 5);
    default: return query >= 0 && query < 8 ? TEXT(texts[query]) : UNKNOWN_QUERY;
    }
}

API TLOpen(Handle *system) { return *system = system_module, registers ? OK : NOT_INITIALIZED; }
API TLClose(Handle system) { return OK; }
API TLGetInfo(Handle system, int32_t query, ANSWER) { return GCGetInfo(query, type, out, size); }
API TLGetNumInterfaces(Handle system, uint32_t *count) { return *count = 1, OK; }
API TLGetInterfaceID(Handle system, uint32_t index, char *out, size_t *size) {
    return only_id(index, "sim", out, size);
}
API TLOpenInterface(Handle system, const char *id, Handle *interface) { return *interface = interface_module, OK; }

API TLUpdateInterfaceList(Handle system, bool *changed, uint64_t timeout_ms) {
    if (changed) *changed = true;
    return OK;
}

/* Interface */

API IFClose(Handle interface) { return OK; }
API IFGetParentTL(Handle interface, Handle *system) { return *system = system_module, OK; }
API IFGetNumDevices(Handle interface, uint32_t *count) { return *count = REG(PLUGGED) != 0, OK; }
API IFGetDeviceID(Handle interface, uint32_t index, char *out, size_t *size) {
    return only_id(index, SERIAL, out, size);
}

API IFGetInfo(Handle interface, int32_t query, ANSWER) {
    return query == 0 || query == 1 ? TEXT("sim") : query == 2 ? TEXT(TRANSPORT) : UNKNOWN_QUERY;
}

API TLGetInterfaceInfo(Handle system, const char *id, int32_t query, ANSWER) {
    return IFGetInfo(interface_module, query, type, out, size);
}

API IFUpdateDeviceList(Handle interface, bool *changed, uint64_t timeout_ms) {
    return TLUpdateInterfaceList(system_module, changed, timeout_ms);
}

API IFOpenDevice(Handle interface, const char *id, int32_t access, Handle *device) {
    if (!REG(PLUGGED)) return unplugged();
    return device_claim() ? (*device = device_module, OK) : fail(ACCESS_DENIED, "the camera is in use");
}

/* Device */

API DevClose(Handle device) { return device_release(), OK; }
API DevGetParentIF(Handle device, Handle *interface) { return *interface = interface_module, OK; }
API DevGetPort(Handle device, Handle *port) { return *port = camera_port, OK; }
API DevGetNumDataStreams(Handle device, uint32_t *count) { return *count = 1, OK; }
API DevGetDataStreamID(Handle device, uint32_t index, char *out, size_t *size) {
    return only_id(index, "0", out, size);
}
API DevOpenDataStream(Handle device, const char *id, Handle *stream) { return *stream = stream_module, OK; }
API DSGetParentDev(Handle stream, Handle *device) { return *device = device_module, OK; }

API DevGetInfo(Handle device, int32_t query, ANSWER) {
    static const char *const texts[] = {SERIAL, VENDOR, MODEL, TRANSPORT, MODEL, NULL, "", SERIAL, "1"};
    if (query == 3 && REG(USB)) return TEXT("U3V");
    if (query == 5) return VALUE(INT32, int32_t, 1); /* access: read and write */
    return query >= 0 && query < 9 ? TEXT(texts[query]) : UNKNOWN_QUERY;
}

API IFGetDeviceInfo(Handle interface, const char *id, int32_t query, ANSWER) {
    return DevGetInfo(device_module, query, type, out, size);
}

/* Ports */

API GCGetPortInfo(Handle port, int32_t query, ANSWER) {
    const char *name = port;
    switch (query) {
    case 0: case 4: return TEXT(name); /* id, module */
    case 1: return TEXT(VENDOR);
    case 2: return TEXT(MODEL);
    case 3: return TEXT(TRANSPORT);
    case 5: case 7: case 8: return VALUE(BOOL8, bool, true); /* little-endian, readable, writable */
    case 6: case 9: case 10: return VALUE(BOOL8, bool, false); /* big-endian, unavailable, unimplemented */
    case 11: return TEXT("1");
    case 12: return TEXT(camera_port);
    default: return UNKNOWN_QUERY;
    }
}

API GCGetNumPortURLs(Handle port, uint32_t *count) { return *count = 1, OK; }

API GCGetPortURLInfo(Handle port, uint32_t index, int32_t query, ANSWER) {
    char url[64];
    bool camera = port == camera_port;
    snprintf(url, sizeof url, "local:camera.xml;%x;%zx", camera ? XML_ADDRESS : STUB_ADDRESS,
             camera ? description_bytes : strlen(STUB_XML));
    return query == 0 ? TEXT(url) : UNKNOWN_QUERY;
}

API GCGetPortURL(Handle port, char *out, size_t *size) { return GCGetPortURLInfo(port, 0, 0, NULL, out, size); }

static bool read_within(uint64_t start, const char *text, size_t bytes, uint64_t address, void *out, size_t size) {
    bool within = address >= start && size <= bytes && address - start <= bytes - size;
    if (within) memcpy(out, text + (address - start), size);
    return within;
}

static bool is_register(Handle port, uint64_t address, size_t size) {
    return port == camera_port && size == sizeof(Slot) && address % size == 0 && address / size < REGISTER_COUNT;
}

API GCReadPort(Handle port, uint64_t address, void *out, size_t *size) {
    if (port == camera_port && !device_answers()) return unplugged();
    if (is_register(port, address, *size)) {
        int64_t value = device_read(address / sizeof(Slot));
        memcpy(out, &value, sizeof value);
        return OK;
    }
    bool found = read_within(XML_ADDRESS, description_xml, description_bytes, address, out, *size) ||
                 read_within(STUB_ADDRESS, STUB_XML, strlen(STUB_XML), address, out, *size);
    return found ? OK : fail(INVALID_ADDRESS, "nothing is at this address");
}

API GCWritePort(Handle port, uint64_t address, const void *in, size_t *size) {
    if (!device_answers()) return unplugged();
    size_t slot = address / sizeof(Slot);
    if (!is_register(port, address, *size) || slot < WIDTH || slot > TILE_NODE)
        return fail(INVALID_ADDRESS, "nothing can be written at this address");
    if (device_strikes(FAIL_WRITE_FIRST, REG(WRITES)++)) return fail(IO_ERROR, "the write was not acknowledged");
    Slot value;
    memcpy(&value, in, sizeof value);
    return device_write(slot, value) ? OK : fail(INVALID_PARAMETER, "the value is out of range");
}

/* The loader prints a line for each of these that is absent. */
#define ABSENT(name) API name(void) { return UNKNOWN_QUERY; }
ABSENT(GCReadPortStacked) ABSENT(GCWritePortStacked) ABSENT(EventGetDataInfo) ABSENT(DSAllocAndAnnounceBuffer)
ABSENT(DSAnnounceCompositeBuffer) ABSENT(DSGetBufferChunkData) ABSENT(DSGetBufferID) ABSENT(DSGetBufferPartInfo)
ABSENT(DSGetBufferSegmentInfo) ABSENT(DSGetFlowInfo) ABSENT(DSGetNumBufferParts) ABSENT(DSGetNumBufferSegments)
ABSENT(DSGetNumFlows) ABSENT(EventKill)
