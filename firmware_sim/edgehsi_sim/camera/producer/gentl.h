/* As much of the GenTL standard's vocabulary as this producer speaks. */
#ifndef GENTL_H
#define GENTL_H

#include <string.h>

#include "camera.h"

#define API __attribute__((visibility("default"))) int32_t

typedef void *Handle;

enum {
    OK = 0, NOT_INITIALIZED = -1002, NOT_IMPLEMENTED = -1003, IN_USE = -1004, ACCESS_DENIED = -1005,
    INVALID_PARAMETER = -1009, IO_ERROR = -1010, TIMEOUT = -1011, NOT_AVAILABLE = -1014,
    INVALID_ADDRESS = -1015, TOO_SMALL = -1016, INVALID_INDEX = -1017, OUT_OF_MEMORY = -1021, BUSY = -1022,
};

enum { STRING = 1, INT32 = 5, UINT32 = 6, UINT64 = 8, POINTER = 10, BOOL8 = 11, SIZE = 12 };

/* There is one of each module, so a handle is just the address of its name. */
extern char stream_module[];

/* Keeps the text for GCGetLastError. */
int32_t fail(int32_t code, const char *text);

/* Every query ends in these parameters. A caller that passes no buffer is asking for the size. */
#define ANSWER int32_t *type, void *out, size_t *size

int32_t answer(int32_t kind, const void *value, size_t bytes, ANSWER);

#define TEXT(value) answer(STRING, value, strlen(value) + 1, type, out, size)
#define VALUE(kind, c_type, value) answer(kind, &(c_type){value}, sizeof(c_type), type, out, size)
#define UNKNOWN_QUERY fail(NOT_IMPLEMENTED, "this is not implemented")

#endif
