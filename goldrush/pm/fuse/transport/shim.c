/* Lets Python see each raw FUSE request before libfuse and pyfuse3 do.
 *
 * This library is loaded with RTLD_GLOBAL before pyfuse3, so its fuse_session_receive_buf and
 * fuse_session_process_buf are called instead of libfuse's. The first reads every request into one
 * buffer, from which Python parses the fields that pyfuse3 drops. The second passes the requests of
 * chosen opcodes to a callback, which may keep them from libfuse.
 *
 * Most opened files cause an IOCTL and a FLUSH whose answers are known. Those are answered here,
 * and do not reach Python at all.
 */
#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#define FUSE_USE_VERSION 32

#include <dlfcn.h>
#include <errno.h>
#include <fuse3/fuse_lowlevel.h>
#include <linux/fuse.h>
#include <sched.h>
#include <stdint.h>
#include <time.h>
#include <unistd.h>

#define MICROSECOND 1000
#define SPIN_NS (60 * MICROSECOND)      /* for a program's next request, before going to sleep */
#define LONG_YIELD_NS (1000 * MICROSECOND) /* other work wanted the core */
#define MIN_REST_NS (20000 * MICROSECOND)
#define MAX_REST_NS (64 * MIN_REST_NS)
#define MAX_TRIVIAL 4 /* requests in a row, so that they cannot starve the event loop */

int goldrush_may_spin; /* set while the event loop has no other request to look after */
int goldrush_has_locks;  /* set while a FLUSH may have work: a lock to end, or a write to await */

static uint32_t *request;
static size_t capacity;
static uint64_t intercepted;
static int (*keep)(uint32_t opcode);
static void (*process)(struct fuse_session *, const struct fuse_buf *);

/* Returns whether libfuse's own function was found behind ours. */
int goldrush_intercept(void *buffer, size_t size, uint64_t opcodes, int (*callback)(uint32_t))
{
    request = buffer;
    capacity = size;
    intercepted = opcodes;
    keep = callback;
    process = dlsym(RTLD_NEXT, "fuse_session_process_buf");
    return process != NULL;
}

static int64_t now(void)
{
    struct timespec time;

    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * (int64_t)1000000000 + time.tv_nsec;
}

/* Reads a request, and polls briefly if none waits, because sleeping and being woken costs more
 * than most requests do. On a busy machine a yield gives the core away for a whole time slice. Each
 * time that happens, polling is switched off for longer. */
static ssize_t read_or_spin(int fd)
{
    static int64_t rests_until, rest = MIN_REST_NS;
    ssize_t length = read(fd, request, capacity);
    int64_t began, before, after;

    if (length >= 0 || errno != EAGAIN || !goldrush_may_spin || (began = now()) < rests_until)
        return length;
    for (before = began; length < 0 && errno == EAGAIN && before < began + SPIN_NS;
         before = after) {
        sched_yield();
        if ((after = now()) > before + LONG_YIELD_NS) {
            rest = after > rests_until + rest ? MIN_REST_NS : rest < MAX_REST_NS ? 2 * rest : rest;
            rests_until = after + rest;
        }
        length = read(fd, request, capacity);
    }
    return length;
}

static int answer_if_trivial(int fd)
{
    const struct fuse_in_header *in = (const void *)request;
    struct fuse_out_header out = {.len = sizeof out, .unique = in->unique};

    if (in->opcode == FUSE_IOCTL) /* mostly isatty() */
        out.error = -ENOTTY;
    else if (in->opcode != FUSE_FLUSH || goldrush_has_locks)
        return 0;
    /* It fails only if the request or the whole mount is gone, and then none is owed. */
    return write(fd, &out, sizeof out) >= 0 || errno == ENOENT || errno == ENODEV;
}

int fuse_session_receive_buf(struct fuse_session *session, struct fuse_buf *unused)
{
    int fd = fuse_session_fd(session);
    ssize_t length = read_or_spin(fd);

    for (int count = 0; length >= 0 && count < MAX_TRIVIAL && answer_if_trivial(fd); count++)
        length = read_or_spin(fd);
    if (length >= 0)
        return length;
    request[1] = 0; /* no opcode: nothing was waiting */
    if (errno == ENODEV) { /* unmounted */
        fuse_session_exit(session);
        return 0;
    }
    /* A request may be withdrawn between the poll and the read. */
    return errno == EAGAIN || errno == ENOENT ? -EINTR : -errno;
}

void fuse_session_process_buf(struct fuse_session *session, const struct fuse_buf *unused)
{
    uint32_t opcode = request[1];
    struct fuse_buf whole = {.size = request[0], .mem = request};

    if (opcode >= 64 || !(intercepted >> opcode & 1) || !keep(opcode))
        process(session, &whole);
}
