/* The two passes over every click, before and after they are sorted. timetags/events.py tells what they are for.
 * A key is a time with the mask of detectors in its low four bits, so that one sort orders both. */
#include "glue.h"

enum { MASK_BITS = 4, MASKS = 1 << MASK_BITS, DITHERS = 1 << 16 };

static void make_keys(const int64_t *times_ps, const uint8_t *masks, const uint8_t *noise, size_t count,
                      const int64_t *delays_ps, const int32_t *dithers_ps, uint64_t *keys)
{
    for (size_t at = 0; at < count; at++) {
        unsigned mask = masks[at] % MASKS;
        int64_t shift_ps = dithers_ps[noise[2 * at] | noise[2 * at + 1] << 8] - delays_ps[mask];
        keys[at] = ((uint64_t)times_ps[at] + (uint64_t)shift_ps) << MASK_BITS | mask;
    }
}

/* Overwrites the sorted keys with the events' times. Returns how many there are. */
static size_t make_events(int64_t *keys, size_t count, int64_t merge_ps, int64_t guard_ps, uint8_t *masks)
{
    size_t events = 0;
    int64_t previous_ps = 0;
    for (size_t at = 0; at < count; at++) {
        int64_t time_ps = keys[at] >> MASK_BITS;
        uint8_t mask = (uint8_t)(keys[at] & (MASKS - 1));
        if (events && time_ps - keys[events - 1] <= merge_ps) {
            masks[events - 1] |= mask;
        } else if (!events || time_ps - previous_ps > guard_ps) {
            keys[events] = time_ps;
            masks[events++] = mask;
        }
        previous_ps = time_ps;
    }
    return events;
}

static bool require_bytes(const Py_buffer *buffer, size_t bytes)
{
    return require((size_t)buffer->len == bytes, "a buffer has the wrong length");
}

static PyObject *keys_into(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer times, masks, noise, delays, dithers, keys;
    if (!PyArg_ParseTuple(args, "y*y*y*y*y*w*", &times, &masks, &noise, &delays, &dithers, &keys))
        return NULL;
    size_t count = (size_t)masks.len;
    bool valid = require_words(&times, count) && require_bytes(&noise, 2 * count) && require_words(&delays, MASKS) &&
                 require_words(&dithers, DITHERS / 2) && require_words(&keys, count);
    if (valid) {
        PyThreadState *thread = PyEval_SaveThread();
        make_keys(times.buf, masks.buf, noise.buf, count, delays.buf, dithers.buf, keys.buf);
        PyEval_RestoreThread(thread);
    }
    Py_buffer *buffers[] = {&times, &masks, &noise, &delays, &dithers, &keys};
    for (size_t each = 0; each < sizeof buffers / sizeof *buffers; each++)
        PyBuffer_Release(buffers[each]);
    return valid ? Py_NewRef(Py_None) : NULL;
}

static PyObject *events_into(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer keys, masks;
    long long merge_ps, guard_ps;
    if (!PyArg_ParseTuple(args, "w*LLw*", &keys, &merge_ps, &guard_ps, &masks))
        return NULL;
    size_t count = (size_t)masks.len;
    bool valid = require_words(&keys, count);
    if (valid) {
        PyThreadState *thread = PyEval_SaveThread();
        count = make_events(keys.buf, count, merge_ps, guard_ps, masks.buf);
        PyEval_RestoreThread(thread);
    }
    PyBuffer_Release(&keys);
    PyBuffer_Release(&masks);
    return valid ? PyLong_FromSize_t(count) : NULL;
}

static PyMethodDef methods[] = {
    {"keys_into", keys_into, METH_VARARGS, NULL},
    {"events_into", events_into, METH_VARARGS, NULL},
    {0},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_events", .m_methods = methods};

PyMODINIT_FUNC PyInit__events(void) { return PyModuleDef_Init(&definition); }
