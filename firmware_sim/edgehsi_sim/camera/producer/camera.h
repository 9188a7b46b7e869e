/* The camera behind the producer: its registers, its frames, and the thread that sends them. */
#ifndef CAMERA_H
#define CAMERA_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "registers.h" /* written by registers.py */

typedef union {
    int64_t whole;
    double real;
} Slot;

/* Other processes write these at any time. */
extern volatile Slot *registers;
#define REG(name) (registers[name].whole)
#define REAL(name) (registers[name].real)

typedef struct Buffer {
    uint8_t *base;
    size_t size;
    void *user;
    struct Buffer *next; /* in whichever queue holds it */
    bool queued, incomplete;
    uint64_t frame_id, timestamp_ns, pixel_format;
    size_t filled, width, height, padding;
} Buffer;

/* device.c */
extern const char *description_xml;
extern size_t description_bytes;
bool device_load(void);
void device_unload(void);
bool device_claim(void);
void device_release(void);
bool device_answers(void);
int64_t device_read(size_t slot);
bool device_write(size_t slot, Slot value);
bool device_strikes(int fault, int64_t number);
const uint16_t *device_frame(int64_t number);

/* frames.c */
size_t frame_height(void);
size_t frame_bytes(void);
void frame_render(const uint16_t *counts, Buffer *buffer);

/* stream.c */
bool stream_start(void);
void stream_stop(void);
void stream_begin_acquisition(void);
bool stream_queue(Buffer *buffer);
Buffer *stream_take(uint64_t timeout_ms);
void stream_discard(bool input_too);
size_t stream_waiting(void);
uint64_t stream_underruns(void);

#endif
