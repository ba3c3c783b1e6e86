/* Shows Python each raw FUSE request before libfuse and pyfuse3 see it.
 *
 * Loaded with RTLD_GLOBAL before pyfuse3, so that these two functions stand in for libfuse's.
 * All requests are read into one buffer, where a handler finds the fields that pyfuse3 drops.
 * Requests of the screened opcodes go to a callback first, which may keep them.
 */
#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#define FUSE_USE_VERSION 32

#include <dlfcn.h>
#include <errno.h>
#include <fuse3/fuse_lowlevel.h>
#include <stdint.h>
#include <unistd.h>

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

int fuse_session_receive_buf(struct fuse_session *session, struct fuse_buf *unused)
{
    ssize_t length = read(fuse_session_fd(session), request, capacity);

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
