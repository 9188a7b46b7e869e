/* The thread that sends frames on time, the faults on their way, and the two queues of buffers. */
#define _GNU_SOURCE
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <time.h>

#include "camera.h"

enum { IDLE_NS = 200000, MAX_NAP_NS = 10000000, SOFTWARE = 0 };

/* The camera's clock has nothing to do with the host's. */
static const int64_t CLOCK_OFFSET_NS = 86400000000000;

typedef struct {
    Buffer *first, *last;
    size_t length;
} Queue;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static Queue input, output;
static pthread_t thread;
static _Atomic int64_t triggers_at_start;
static atomic_bool running;
static atomic_uint_fast64_t underruns, acquisitions;

static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

static void nap(int64_t ns) {
    nanosleep(&(struct timespec){.tv_nsec = ns < MAX_NAP_NS ? ns : MAX_NAP_NS}, NULL);
}

static void push(Queue *queue, Buffer *buffer) {
    pthread_mutex_lock(&lock);
    buffer->next = NULL;
    *(queue->length++ ? &queue->last->next : &queue->first) = buffer;
    queue->last = buffer;
    pthread_mutex_unlock(&lock);
}

static Buffer *pop(Queue *queue) {
    pthread_mutex_lock(&lock);
    Buffer *buffer = queue->length ? queue->first : NULL;
    if (buffer) queue->first = buffer->next, queue->length--;
    pthread_mutex_unlock(&lock);
    return buffer;
}

static int64_t id_after(int64_t id) { return REG(SHORT_IDS) && id >= 0xFFFF ? 1 : id + 1; }

/* Returns whether the frame used up its id. */
static bool send_frame(int64_t number, int64_t id, int64_t exposed_ns) {
    REG(SENT)++;
    if (device_strikes(LOSE_FIRST, number)) {
        REG(SENT_LOST)++;
        return true;
    }
    Buffer *buffer = pop(&input);
    if (!buffer) {
        underruns++;
        REG(SENT_UNDERRUN)++;
        return !REG(IDS_HIDE_UNDERRUNS);
    }
    frame_render(device_frame(number), buffer);
    if (device_strikes(INCOMPLETE_FIRST, number) || (REG(MTU) && REG(PACKET_SIZE) > REG(MTU))) {
        memset(buffer->base + buffer->filled / 2, 0, buffer->filled / 4);
        buffer->incomplete = true;
    }
    REG(SENT_INCOMPLETE) += buffer->incomplete;
    buffer->frame_id = (uint64_t)id;
    buffer->timestamp_ns = (uint64_t)(exposed_ns + CLOCK_OFFSET_NS);
    push(&output, buffer);
    return true;
}

/* The least time between two frames that the exposure and the link allow. */
static int64_t busy_ns(void) {
    double exposure_ns = REAL(EXPOSURE_US) * 1e3, link_ns = REG(LINK_LIMIT) ? 1e9 * frame_bytes() / REG(LINK_LIMIT) : 0;
    return (int64_t)(link_ns > exposure_ns ? link_ns : exposure_ns);
}

/* Like many a real camera, it accepts a rate that it cannot reach, and runs slower. */
static int64_t period_ns(void) {
    int64_t set_ns = REG(RATE_ENABLED) ? (int64_t)(1e9 / REAL(RATE_HZ)) : 100000;
    return set_ns > busy_ns() ? set_ns : busy_ns();
}

static int64_t triggers(void) { return REG(TRIGGER_SOURCE) == SOFTWARE ? REG(SOFTWARE_TRIGGER) : REG(PULSES); }

static void acquire(void) {
    uint64_t acquisition = acquisitions;
    int64_t number = 0, id = REG(FIRST_ID), last_ns = now_ns(), held_until_ns = 0, held_number = -1, ready_ns = 0;
    while (running && REG(ACQUIRING) && acquisition == acquisitions) {
        double encoder_hz = REG(TRIGGER_MODE) && REG(TRIGGER_SOURCE) != SOFTWARE ? REAL(ENCODER_HZ) : 0;
        bool triggered = REG(TRIGGER_MODE) && !encoder_hz, spent = REG(FRAME_LIMIT) >= 0 && number >= REG(FRAME_LIMIT);
        int64_t now = now_ns(), due_ns = triggered ? now : last_ns + (encoder_hz ? (int64_t)(1e9 / encoder_hz) : period_ns());
        if (!device_answers() || spent || (triggered && triggers() - triggers_at_start <= number)) {
            nap(triggered ? IDLE_NS : MAX_NAP_NS);
            last_ns = now_ns();
            continue;
        }
        /* A stall holds frames up on their way. They then come in a burst, with the times of their exposure. */
        if (number != held_number && device_strikes(STALL_FIRST, number))
            held_number = number, held_until_ns = due_ns + REG(STALL_MS) * 1000000;
        int64_t wait_ns = (due_ns > held_until_ns ? due_ns : held_until_ns) - now;
        if (wait_ns > 0) {
            nap(wait_ns);
            continue;
        }
        last_ns = due_ns;
        /* An encoder's pulse that finds the camera busy gives no frame and uses no id, while the scene moves on. */
        if (encoder_hz && due_ns < ready_ns) {
            REG(COUNTER) += REG(COUNTER_SOURCE);
            REG(MISSED_TRIGGERS)++;
            number++;
            continue;
        }
        ready_ns = due_ns + busy_ns();
        if (device_strikes(RESTART_FIRST, number)) id = REG(RESTART_ID);
        if (send_frame(number++, id, due_ns)) id = id_after(id);
    }
}

static void *run(void *unused) {
#ifdef __linux__
    pthread_setname_np(pthread_self(), "simcamera"); /* so that its share of the processor can be told apart */
#endif
    while (running) {
        if (REG(ACQUIRING)) acquire();
        else nap(IDLE_NS);
    }
    return unused;
}

void stream_begin_acquisition(void) {
    triggers_at_start = triggers();
    acquisitions++;
}

bool stream_start(void) {
    if (running) return false;
    /* Signals belong to the program that loaded us. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    underruns = 0;
    running = true;
    if (pthread_create(&thread, NULL, run, NULL)) running = false;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return running;
}

void stream_stop(void) {
    if (atomic_exchange(&running, false)) pthread_join(thread, NULL);
}

bool stream_queue(Buffer *buffer) {
    if (buffer->queued) return false;
    buffer->queued = true;
    push(&input, buffer);
    return true;
}

Buffer *stream_take(uint64_t timeout_ms) {
    int64_t start_ns = now_ns();
    Buffer *buffer;
    while (!(buffer = pop(&output)) && (uint64_t)(now_ns() - start_ns) / 1000000 < timeout_ms) nap(IDLE_NS);
    if (buffer) buffer->queued = false;
    return buffer;
}

void stream_discard(bool input_too) {
    for (Buffer *buffer; (buffer = pop(&output)) || (input_too && (buffer = pop(&input)));) buffer->queued = false;
}

size_t stream_waiting(void) {
    pthread_mutex_lock(&lock);
    size_t length = output.length;
    pthread_mutex_unlock(&lock);
    return length;
}

uint64_t stream_underruns(void) { return underruns; }
