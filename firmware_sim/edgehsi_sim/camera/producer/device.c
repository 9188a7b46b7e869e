/* The files beside this library, and what a write to each register does. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "camera.h"

enum { MAX_PRELOAD_BYTES = 1 << 30, PAGE_BYTES = 4096 };

volatile Slot *registers;
const char *description_xml;
size_t description_bytes;

/* (scene lines, then dark ones, then white ones; height; width) */
static const uint16_t *frames;
static size_t frames_bytes, registers_bytes;
static int claim = -1;
static int64_t unplugs_when_claimed;

static int open_beside(const char *name, int flags) {
    Dl_info self;
    char path[PATH_MAX];
    if (!dladdr(&claim, &self)) return -1;
    const char *slash = strrchr(self.dli_fname, '/');
    int folder_length = slash ? (int)(slash - self.dli_fname) + 1 : 0;
    if (snprintf(path, sizeof path, "%.*s%s", folder_length, self.dli_fname, name) >= (int)sizeof path) return -1;
    return open(path, flags | O_CLOEXEC);
}

static void *map_beside(const char *name, bool writable, size_t *bytes) {
    struct stat status;
    int file = open_beside(name, writable ? O_RDWR : O_RDONLY);
    if (file < 0) return NULL;
    *bytes = fstat(file, &status) ? 0 : (size_t)status.st_size;
    void *memory = mmap(NULL, *bytes, PROT_READ | (writable ? PROT_WRITE : 0), MAP_SHARED, file, 0);
    close(file);
    return memory == MAP_FAILED ? NULL : memory;
}

static size_t frame_pixels(void) { return (size_t)(REG(SENSOR_WIDTH) * REG(SENSOR_HEIGHT)); }

bool device_load(void) {
    registers = map_beside("registers", true, &registers_bytes);
    frames = map_beside("frames", false, &frames_bytes);
    description_xml = map_beside("camera.xml", false, &description_bytes);
    if (registers && frames && description_xml && registers_bytes == REGISTER_COUNT * sizeof(Slot) &&
        REG(FORMAT_VERSION) == OWN_VERSION &&
        frames_bytes == (size_t)(REG(SCENE_LINES) + 2 * REG(REFERENCE_LINES)) * frame_pixels() * sizeof *frames)
        return true;
    device_unload();
    return false;
}

void device_unload(void) {
    device_release();
    if (registers) munmap((void *)registers, registers_bytes);
    if (frames) munmap((void *)frames, frames_bytes);
    if (description_xml) munmap((void *)description_xml, description_bytes);
    registers = NULL, frames = NULL, description_xml = NULL;
}

/* One program at a time may have the camera. Its settings outlast that program, as a real one's do. */
bool device_claim(void) {
    if (claim >= 0 || (claim = open_beside("registers", O_RDONLY)) < 0) return false;
    if (flock(claim, LOCK_EX | LOCK_NB)) {
        close(claim);
        claim = -1;
        return false;
    }
    unplugs_when_claimed = REG(UNPLUGS);
    REG(ACQUIRING) = REG(LOCKED) = REG(TILE_NODE) = 0;
    /* Page faults would make the first lap through the scene late. */
    for (size_t at = 0; at < frames_bytes && at < MAX_PRELOAD_BYTES; at += PAGE_BYTES)
        (void)((const volatile char *)frames)[at];
    return true;
}

void device_release(void) {
    if (claim < 0) return;
    stream_stop();
    close(claim);
    claim = -1;
}

/* A connection does not survive unplugging, however soon the cable is back. */
bool device_answers(void) { return claim >= 0 && REG(PLUGGED) && REG(UNPLUGS) == unplugs_when_claimed; }

/* As on Basler's cameras, Height and OffsetY count binned rows. */
static void set_binning(int64_t binning) {
    int64_t height = REG(HEIGHT) * REG(BINNING) / binning;
    REG(HEIGHT) = height ? height : 1;
    REG(OFFSET_Y) = REG(OFFSET_Y) * REG(BINNING) / binning;
    if ((REG(OFFSET_Y) + REG(HEIGHT)) * binning > REG(SENSOR_HEIGHT)) REG(OFFSET_Y) = 0;
    REG(BINNING) = binning;
}

/* `fault` is the first of its registers. */
bool device_strikes(int fault, int64_t number) {
    enum { FIRST, COUNT, EVERY, ASKED, GRANTED };
    int64_t since = number - REG(fault + FIRST), every = REG(fault + EVERY);
    if (since >= 0 && (every > 0 ? since % every : since) < REG(fault + COUNT)) return true;
    if (REG(fault + GRANTED) >= REG(fault + ASKED)) return false;
    REG(fault + GRANTED)++;
    return true;
}

/* Only a new value is a pulse to the motor, and the blade may still stick. */
static void pulse_shutter(size_t slot, int64_t value) {
    if (value != REG(slot) && !device_strikes(STICK_FIRST, REG(SHUTTER_PULSES)++)) REG(SHUTTER_CLOSED) = slot == CLOSE_SHUTTER;
}

static bool regions_fit(void) {
    int64_t end = 0;
    for (int i = 0; i < REGIONS && REG(REGION_H_0 + i); i++) {
        if (REG(REGION_Y_0 + i) < end) return false;
        end = REG(REGION_Y_0 + i) + REG(REGION_H_0 + i);
    }
    return end > 0 && end <= REG(SENSOR_HEIGHT) && REG(BINNING) == 1;
}

int64_t device_read(size_t slot) {
    switch (slot) {
    case PAYLOAD_SIZE: return (int64_t)frame_bytes();
    case HEIGHT: return (int64_t)frame_height();
    case REGION_Y: return REG(REGION_Y_0 + REG(REGION_INDEX));
    case REGION_H: return REG(REGION_H_0 + REG(REGION_INDEX));
    default: return REG(slot);
    }
}

/* The description's limits have been checked by GenApi, except for those that keep reads inside a frame. */
bool device_write(size_t slot, Slot value) {
    int64_t number = value.whole, rows = REG(SENSOR_HEIGHT) / REG(BINNING);
    switch (slot) {
    case WIDTH: if (number < 1 || number > REG(SENSOR_WIDTH) - REG(OFFSET_X)) return false; break;
    case HEIGHT: if (number < 1 || number > rows - REG(OFFSET_Y)) return false; break;
    case OFFSET_X: if (number < 0 || number > REG(SENSOR_WIDTH) - REG(WIDTH)) return false; break;
    case OFFSET_Y: if (number < 0 || number > rows - REG(HEIGHT)) return false; break;
    case BINNING:
        if (number < 1 || number > REG(SENSOR_HEIGHT) || (number > 1 && REG(REGIONS_ENABLED))) return false;
        set_binning(number);
        break;
    case ACQUIRING: if (number) stream_begin_acquisition(); break;
    case SOFTWARE_TRIGGER: REG(SOFTWARE_TRIGGER)++; return true;
    case CLOSE_SHUTTER:
    case OPEN_SHUTTER: pulse_shutter(slot, number); break;
    case COUNTER_RESET: REG(COUNTER) = 0; return true;
    case REGIONS_ENABLED: if (number && !regions_fit()) return false; break;
    case REGION_INDEX: if (number < 0 || number >= REGIONS) return false; break;
    case REGION_Y:
    case REGION_H:
        if (number < 0 || REG(REGIONS_ENABLED)) return false;
        REG((slot == REGION_Y ? REGION_Y_0 : REGION_H_0) + REG(REGION_INDEX)) = number;
        break;
    }
    REG(slot) = number;
    return true;
}

/* What the sensor sees as the frame with this number. */
const uint16_t *device_frame(int64_t number) {
    int64_t scene = REG(SCENE_LINES), references = REG(REFERENCE_LINES), line = number % scene;
    if (REG(SHUTTER_CLOSED)) line = scene + number % references;
    else if (REG(WHITE_TILE) || REG(TILE_NODE)) line = scene + references + number % references;
    return frames + (size_t)line * frame_pixels();
}
