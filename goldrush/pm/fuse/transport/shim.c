/* Shows Python each raw FUSE request before libfuse and pyfuse3 see it.
 *
 * Loaded with RTLD_GLOBAL before pyfuse3, so that these two functions stand in for libfuse's.
 * All requests are read into one buffer, where a handler finds the fields that pyfuse3 drops.
 * Requests of the screened opcodes go to a callback first, which may keep them.
 * Two that most opened files bring, and whose answer is known, do not reach Python at all.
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
#define LINGER (60 * MICROSECOND)      /* for a program's next request, before going to sleep */
#define LONG_YIELD (1000 * MICROSECOND) /* other work wanted the core */
#define LEAST_REST (20000 * MICROSECOND)
#define MOST_REST (64 * LEAST_REST)
#define MOST_TRIVIAL 4 /* requests in a row, so that they cannot starve the event loop */

int goldrush_may_linger; /* set while the event loop has no other request to look after */
int goldrush_has_locks;  /* set while any open file has been used for a lock */

static uint32_t *request;
static size_t capacity;
static uint64_t screened;
static int (*keep)(uint32_t opcode);
static void (*process)(struct fuse_session *, const struct fuse_buf *);

/* Returns whether libfuse's own function was found behind ours. */
int goldrush_screen(void *buffer, size_t size, uint64_t opcodes, int (*callback)(uint32_t))
{
    request = buffer;
    capacity = size;
    screened = opcodes;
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

/* Sleeping and being woken costs more than most requests do. But on a busy machine a yield gives
 * the core away for a whole time slice, so each of those makes it rest for longer. */
static ssize_t read_lingering(int fd)
{
    static int64_t rests_until, rest = LEAST_REST;
    ssize_t length = read(fd, request, capacity);
    int64_t began, before, after;

    if (length >= 0 || errno != EAGAIN || !goldrush_may_linger || (began = now()) < rests_until)
        return length;
    for (before = began; length < 0 && errno == EAGAIN && before < began + LINGER; before = after) {
        sched_yield();
        if ((after = now()) > before + LONG_YIELD) {
            rest = after > rests_until + rest ? LEAST_REST : rest < MOST_REST ? 2 * rest : rest;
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
    ssize_t length = read_lingering(fd);

    for (int count = 0; length >= 0 && count < MOST_TRIVIAL && answer_if_trivial(fd); count++)
        length = read_lingering(fd);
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

    if (opcode >= 64 || !(screened >> opcode & 1) || !keep(opcode))
        process(session, &whole);
}
