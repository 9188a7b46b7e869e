/* From stored 12-bit counts to the bytes of a frame: window or regions, binning, exposure, gain, pixel format and padding. */
#include <stdlib.h>
#include <string.h>

#include "camera.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The simulated camera needs a little-endian machine"
#endif

enum { FULL_SCALE = 4095, PADDING_BYTE = 0xA5, CORRECTION_ROWS = 3 };

static size_t packed_bytes(size_t pixels, uint64_t format) { return (pixels * (format >> 16 & 0xFF) + 7) / 8; }

/* Without padding, packing runs on from one row into the next. */
static size_t image_bytes(size_t width, size_t height, size_t padding, uint64_t format) {
    return padding ? height * (packed_bytes(width, format) + padding) : packed_bytes(width * height, format);
}

/* The list of regions ends at the first that has no height. */
size_t frame_height(void) {
    size_t height = REG(REGIONS_ENABLED) ? 0 : REG(HEIGHT);
    for (int i = 0; REG(REGIONS_ENABLED) && i < REGIONS && REG(REGION_H_0 + i); i++) height += REG(REGION_H_0 + i);
    return height;
}

size_t frame_bytes(void) { return image_bytes(REG(WIDTH), frame_height(), REG(PADDING_BYTES), REG(PIXEL_FORMAT)); }

/* The least significant bit comes first, and nothing lies between two pixels. */
static void pack_bits(const uint16_t *counts, size_t pixels, int bits, uint8_t *out) {
    uint32_t held = 0;
    int held_bits = 0;
    for (size_t i = 0; i < pixels; i++) {
        held |= (uint32_t)(counts[i] >> (12 - bits)) << held_bits;
        for (held_bits += bits; held_bits >= 8; held_bits -= 8, held >>= 8) *out++ = (uint8_t)held;
    }
    if (held_bits) *out = (uint8_t)held;
}

/* Four pixels at a time, which costs little more than copying them. Each store runs two bytes over. */
static void pack_mono12p(const uint16_t *counts, size_t pixels, uint8_t *out) {
    for (; pixels >= 8; pixels -= 4, counts += 4, out += 6) {
        uint64_t four;
        memcpy(&four, counts, 8);
        four = (four & 0x00000FFF00000FFF) | (four >> 4 & 0x00FFF00000FFF000);
        four = (uint32_t)four | four >> 32 << 24;
        memcpy(out, &four, 8);
    }
    pack_bits(counts, pixels, 12, out);
}

static void pack(const uint16_t *restrict counts, size_t pixels, uint64_t format, uint8_t *restrict out) {
    switch (format) {
    case MONO8: pack_bits(counts, pixels, 8, out); break;
    case MONO10P: pack_bits(counts, pixels, 10, out); break;
    case MONO12P: pack_mono12p(counts, pixels, out); break;
    case MONO12: memcpy(out, counts, 2 * pixels); break;
    case MONO12PACKED:
        for (size_t i = 0; i < pixels; i += 2, out += 3) {
            bool pair = i + 1 < pixels;
            out[0] = (uint8_t)(counts[i] >> 4);
            out[1] = (uint8_t)((counts[i] & 0xF) | (pair ? counts[i + 1] << 4 : 0));
            if (pair) out[2] = (uint8_t)(counts[i + 1] >> 4);
        }
        break;
    default:
        for (size_t i = 0; i < pixels; i++) {
            /* Mono16 repeats the top bits below, so that full scale stays full scale. */
            uint16_t word = format == MONO10 ? counts[i] >> 2 : (uint16_t)(counts[i] << 4 | counts[i] >> 8);
            memcpy(out + 2 * i, &word, 2);
        }
    }
}

/* Binned rows are averaged. What lies above the black level grows with the exposure and the gain. */
static void expose_rows(const uint16_t *restrict counts, size_t first, size_t rows, float scale, uint16_t *restrict out) {
    size_t stride = REG(SENSOR_WIDTH), binning = REG(BINNING), width = REG(WIDTH);
    float black = (float)REG(BLACK_LEVEL), weight = scale / (float)binning, base = black - black * scale + 0.5f;
    counts += first * binning * stride + REG(OFFSET_X);
    for (size_t y = 0; y < rows; y++, out += width) {
        memcpy(out, counts, 2 * width);
        counts += stride;
        for (size_t row = 1; row < binning; row++, counts += stride)
            for (size_t x = 0; x < width; x++) out[x] += counts[x];
        for (size_t x = 0; x < width; x++) {
            int32_t value = (int32_t)(out[x] * weight + base);
            out[x] = (uint16_t)(value < 0 ? 0 : value > FULL_SCALE ? FULL_SCALE : value);
        }
    }
}

/* The correction of smile reaches some rows away, and so spoils those at a region's ends, but not at the window's. */
static void expose(const uint16_t *counts, float scale, uint16_t *out) {
    int64_t width = REG(WIDTH), top = REG(OFFSET_Y), bottom = top + REG(HEIGHT);
    if (!REG(REGIONS_ENABLED)) expose_rows(counts, top, REG(HEIGHT), scale, out);
    for (int i = 0; REG(REGIONS_ENABLED) && i < REGIONS && REG(REGION_H_0 + i); i++) {
        int64_t start = REG(REGION_Y_0 + i), stop = start + REG(REGION_H_0 + i);
        for (int64_t row = start; row < stop; row++, out += width) {
            bool at_end = (start > top && row < start + CORRECTION_ROWS) || (stop < bottom && row >= stop - CORRECTION_ROWS);
            expose_rows(counts, row, 1, REG(CORRECTION) && at_end ? scale / 2 : scale, out);
        }
    }
}

void frame_render(const uint16_t *counts, Buffer *buffer) {
    size_t width = buffer->width = REG(WIDTH), height = buffer->height = frame_height();
    size_t padding = buffer->padding = REG(PADDING_BYTES);
    uint64_t format = buffer->pixel_format = REG(PIXEL_FORMAT);
    float scale = (float)(REAL(EXPOSURE_US) / REAL(STORED_EXPOSURE_US) * (1 << REG(GAIN)));
    bool as_stored = scale == 1 && width == (size_t)REG(SENSOR_WIDTH) && height == (size_t)REG(SENSOR_HEIGHT);
    uint16_t *exposed = as_stored ? NULL : malloc(2 * width * height);

    buffer->filled = image_bytes(width, height, padding, format);
    buffer->incomplete = buffer->filled > buffer->size || (!as_stored && !exposed);
    if (buffer->incomplete) {
        buffer->filled = 0;
    } else {
        if (exposed) expose(counts, scale, exposed);
        size_t rows = padding ? height : 1, pixels = width * height / rows, row_bytes = packed_bytes(pixels, format);
        for (size_t y = 0; y < rows; y++) {
            uint8_t *row = buffer->base + y * (row_bytes + padding);
            pack((exposed ? exposed : counts) + y * pixels, pixels, format, row);
            memset(row + row_bytes, PADDING_BYTE, padding);
        }
    }
    free(exposed);
}
