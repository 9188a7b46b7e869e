/* GenTL's entry points for the data stream, its buffers, and the event that delivers them. */
#include <stdlib.h>

#include "gentl.h"

enum { NEW_BUFFER_EVENT = 1, DISCARD_OUTPUT = 1, DISCARD_ALL = 4 };

typedef struct {
    Handle buffer;
    void *user;
} NewBuffer;

static char new_buffer_event;

API DSStartAcquisition(Handle stream, int32_t flags, uint64_t count) {
    return stream_start() ? OK : fail(IN_USE, "the stream is already running");
}

API DSStopAcquisition(Handle stream, int32_t flags) { return stream_stop(), OK; }
API DSClose(Handle stream) { return stream_stop(), stream_discard(true), OK; }

API DSGetInfo(Handle stream, int32_t query, ANSWER) {
    switch (query) {
    case 0: return TEXT("0");
    case 2: return REG(NO_UNDERRUN_COUNT) ? UNKNOWN_QUERY : VALUE(UINT64, uint64_t, stream_underruns());
    case 5: return REG(NO_WAITING_COUNT) ? UNKNOWN_QUERY : VALUE(SIZE, size_t, stream_waiting());
    case 7: return VALUE(SIZE, size_t, frame_bytes());
    case 9: return VALUE(BOOL8, bool, true); /* it defines the payload's size */
    case 10: return TEXT("Custom");
    case 12: case 13: return VALUE(SIZE, size_t, 1); /* fewest buffers, alignment */
    default: return UNKNOWN_QUERY;
    }
}

API DSAnnounceBuffer(Handle stream, void *base, size_t size, void *user, Handle *handle) {
    Buffer *buffer = *handle = malloc(sizeof(Buffer));
    if (!buffer) return fail(OUT_OF_MEMORY, "there is no memory");
    *buffer = (Buffer){.base = base, .size = size, .user = user};
    memset(base, 0, size); /* a real producer pins the pages now, too */
    return OK;
}

API DSRevokeBuffer(Handle stream, Buffer *buffer, void **base, void **user) {
    if (buffer->queued) return fail(BUSY, "the buffer is queued");
    if (base) *base = buffer->base;
    if (user) *user = buffer->user;
    free(buffer);
    return OK;
}

API DSQueueBuffer(Handle stream, Buffer *buffer) {
    return stream_queue(buffer) ? OK : fail(INVALID_PARAMETER, "the buffer is already queued");
}

API DSFlushQueue(Handle stream, int32_t operation) {
    if (operation != DISCARD_OUTPUT && operation != DISCARD_ALL) return UNKNOWN_QUERY;
    stream_discard(operation == DISCARD_ALL);
    return OK;
}

API DSGetBufferInfo(Handle stream, Buffer *buffer, int32_t query, ANSWER) {
    switch (query) {
    case 0: return VALUE(POINTER, void *, buffer->base);
    case 1: return VALUE(SIZE, size_t, buffer->size);
    case 2: return VALUE(POINTER, void *, buffer->user);
    case 7: return VALUE(BOOL8, bool, buffer->incomplete);
    case 8: return TEXT("Custom");
    case 9: return VALUE(SIZE, size_t, buffer->filled);
    case 10: return VALUE(SIZE, size_t, buffer->width);
    case 11: return VALUE(SIZE, size_t, buffer->height);
    case 14: return VALUE(SIZE, size_t, buffer->padding);
    case 12: case 13: case 15: case 18: return VALUE(SIZE, size_t, 0); /* offsets, padding below the image */
    case 16: return VALUE(UINT64, uint64_t, buffer->frame_id);
    case 19: return VALUE(SIZE, size_t, 1); /* the payload is an image */
    case 20: return VALUE(UINT64, uint64_t, buffer->pixel_format);
    case 21: return VALUE(UINT64, uint64_t, 4); /* formats are numbered by PFNC */
    case 3: case 28:
        if (REG(NO_TIMESTAMPS)) return fail(NOT_AVAILABLE, "there are no timestamps");
        return VALUE(UINT64, uint64_t, buffer->timestamp_ns);
    case 30: return VALUE(BOOL8, bool, false); /* no chunk data */
    default: return UNKNOWN_QUERY;
    }
}

API GCRegisterEvent(Handle module, int32_t kind, Handle *event) {
    return module == stream_module && kind == NEW_BUFFER_EVENT ? (*event = &new_buffer_event, OK) : UNKNOWN_QUERY;
}

API GCUnregisterEvent(Handle module, int32_t kind) { return OK; }
API EventFlush(Handle event) { return stream_discard(false), OK; }

API EventGetInfo(Handle event, int32_t query, ANSWER) {
    switch (query) {
    case 0: return VALUE(INT32, int32_t, NEW_BUFFER_EVENT);
    case 1: return VALUE(SIZE, size_t, stream_waiting());
    case 3: case 4: return VALUE(SIZE, size_t, sizeof(NewBuffer));
    default: return UNKNOWN_QUERY;
    }
}

API EventGetData(Handle event, void *out, size_t *size, uint64_t timeout_ms) {
    if (!out || *size < sizeof(NewBuffer)) return fail(TOO_SMALL, "the buffer is too small");
    Buffer *buffer = stream_take(timeout_ms);
    if (!buffer) return fail(TIMEOUT, "no frame came in time");
    return answer(0, &(NewBuffer){buffer, buffer->user}, sizeof(NewBuffer), NULL, out, size);
}
