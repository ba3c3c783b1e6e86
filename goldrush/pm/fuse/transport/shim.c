/* Reads FUSE requests from /dev/fuse. It is in C for the two things that must not cost any Python.
 *
 * It polls briefly for a program's next request before the event loop goes to sleep. And most
 * opened files cause an IOCTL and a FLUSH whose answers are known, so it answers those by itself.
 * The same goes for the ACLs that the kernel asks for, until the volume has any.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <errno.h>
#include <linux/fuse.h>
#include <sched.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define MICROSECOND 1000
#define SPIN_NS (60 * MICROSECOND)      /* for a program's next request, before going to sleep */
#define LONG_YIELD_NS (1000 * MICROSECOND) /* other work wanted the core */
#define MIN_REST_NS (20000 * MICROSECOND)
#define MAX_REST_NS (64 * MIN_REST_NS)
#define MAX_TRIVIAL 4 /* requests in a row, so that they cannot starve the event loop */

static int64_t now(void)
{
    struct timespec time;

    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * (int64_t)1000000000 + time.tv_nsec;
}

/* Reads a request, and polls briefly if none waits, because sleeping and being woken costs more
 * than most requests do. On a busy machine a yield gives the core away for a whole time slice. Each
 * time that happens, polling is switched off for longer. */
static ssize_t read_or_spin(int fd, void *request, size_t capacity, int may_spin)
{
    static int64_t rests_until, rest = MIN_REST_NS;
    ssize_t length = read(fd, request, capacity);
    int64_t began, before, after;

    if (length >= 0 || errno != EAGAIN || !may_spin || (began = now()) < rests_until)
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

static int asks_for_acl(const struct fuse_in_header *in)
{
    const char *name = (const char *)(in + 1) + sizeof(struct fuse_getxattr_in);

    return in->opcode == FUSE_GETXATTR &&
           (!strcmp(name, "system.posix_acl_access") || !strcmp(name, "system.posix_acl_default"));
}

static int answer_if_trivial(int fd, const struct fuse_in_header *in, int wants_flush, int has_acls)
{
    struct fuse_out_header out = {.len = sizeof out, .unique = in->unique};

    if (in->opcode == FUSE_IOCTL) /* mostly isatty() */
        out.error = -ENOTTY;
    else if (!has_acls && asks_for_acl(in))
        out.error = -ENODATA;
    else if (in->opcode != FUSE_FLUSH || wants_flush)
        return 0;
    /* It fails only if the request or the whole mount is gone, and then none is owed. */
    return write(fd, &out, sizeof out) >= 0 || errno == ENOENT || errno == ENODEV;
}

/* _shim.pyi describes the arguments and the result. */
static PyObject *read_request(PyObject *module, PyObject *args)
{
    int fd, may_spin, wants_flush, has_acls, error;
    Py_buffer buffer;
    struct fuse_in_header *in;
    ssize_t length;
    long opcode;

    if (!PyArg_ParseTuple(args, "iw*ppp", &fd, &buffer, &may_spin, &wants_flush, &has_acls))
        return NULL;
    if (buffer.len < FUSE_MIN_READ_BUFFER) {
        PyBuffer_Release(&buffer);
        return PyErr_Format(PyExc_ValueError, "the buffer is too small for a request");
    }
    in = buffer.buf;
    Py_BEGIN_ALLOW_THREADS
    length = read_or_spin(fd, in, buffer.len, may_spin);
    for (int count = 0;
         length >= 0 && count < MAX_TRIVIAL && answer_if_trivial(fd, in, wants_flush, has_acls);
         count++)
        length = read_or_spin(fd, in, buffer.len, may_spin);
    error = errno;
    Py_END_ALLOW_THREADS
    if (length < 0)
        in->opcode = 0;
    opcode = in->opcode;
    PyBuffer_Release(&buffer);
    /* A request may be withdrawn between the poll and the read. */
    if (length >= 0 || error == EAGAIN || error == ENOENT || error == EINTR)
        return PyLong_FromLong(opcode);
    if (error == ENODEV || error == ECONNABORTED)
        return PyLong_FromLong(-1);
    errno = error;
    return PyErr_SetFromErrno(PyExc_OSError);
}

/* Some builds of Python lack os.memfd_create. */
static PyObject *memory_file(PyObject *module, PyObject *args)
{
    const char *name;
    int fd;

    if (!PyArg_ParseTuple(args, "s", &name))
        return NULL;
    if ((fd = memfd_create(name, MFD_CLOEXEC)) < 0)
        return PyErr_SetFromErrno(PyExc_OSError);
    return PyLong_FromLong(fd);
}

static PyMethodDef functions[] = {
    {"read_request", read_request, METH_VARARGS, NULL},
    {"memory_file", memory_file, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_shim", NULL, -1, functions};

PyMODINIT_FUNC PyInit__shim(void)
{
    return PyModule_Create(&definition);
}
