/* One walk along two sorted lists of times, which finds every two clicks that lie near each other. */
#include "glue.h"

/* Times are unsigned here, so that a sum wraps where it would overflow, whatever a broken tagger gives. */
struct clock {
    uint64_t at_ps, offset_ps;
    double rate;
};

static inline uint64_t alice_time(struct clock clock, uint64_t bob_ps)
{
    return bob_ps + clock.offset_ps + (uint64_t)(int64_t)(clock.rate * (double)(int64_t)(bob_ps - clock.at_ps));
}

static inline size_t before(uint64_t left, uint64_t right) { return (int64_t)left < (int64_t)right; }

/* Fills rows of (Alice's place, Bob's place, residual) until `capacity` is reached. Returns how many it filled. */
static size_t walk(const uint64_t *alice, size_t alice_count, const uint64_t *bob, size_t bob_count, struct clock clock,
                   uint64_t reach_ps, uint64_t (*rows)[3], size_t capacity)
{
    size_t count = 0, first = 0;
    for (size_t stop = bob_count ? alice_count : 0; first < stop;) {
        size_t middle = first + (stop - first) / 2;
        if (before(alice[middle], alice_time(clock, bob[0]) - reach_ps))
            first = middle + 1;
        else
            stop = middle;
    }
    for (size_t at = 0; at < bob_count; at++) {
        uint64_t expected = alice_time(clock, bob[at]), earliest = expected - reach_ps;
        /* Four at a time, with no branch on each: whether the next click is early is a coin toss. */
        for (size_t passed = 4; passed == 4 && first + 4 <= alice_count; first += passed)
            passed = before(alice[first], earliest) + before(alice[first + 1], earliest) +
                     before(alice[first + 2], earliest) + before(alice[first + 3], earliest);
        while (first < alice_count && before(alice[first], earliest))
            first++;
        for (size_t partner = first; partner < alice_count && !before(expected + reach_ps, alice[partner]); partner++) {
            if (count == capacity)
                return count;
            rows[count][0] = partner;
            rows[count][1] = at;
            rows[count++][2] = alice[partner] - expected;
        }
    }
    return count;
}

static PyObject *near_into(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer alice, bob, rows;
    unsigned long long at_ps, offset_ps, reach_ps;
    double rate;
    if (!PyArg_ParseTuple(args, "y*y*KKdKw*", &alice, &bob, &at_ps, &offset_ps, &rate, &reach_ps, &rows))
        return NULL;
    size_t alice_count = (size_t)alice.len / 8, bob_count = (size_t)bob.len / 8, capacity = (size_t)rows.len / 24;
    size_t count = 0;
    bool valid = require_words(&alice, alice_count) && require_words(&bob, bob_count) &&
                 require_words(&rows, 3 * capacity) && require(-0.5 < rate && rate < 0.5, "the rate is out of range");
    if (valid) {
        PyThreadState *thread = PyEval_SaveThread();
        count = walk(alice.buf, alice_count, bob.buf, bob_count, (struct clock){at_ps, offset_ps, rate}, reach_ps,
                     rows.buf, capacity);
        PyEval_RestoreThread(thread);
    }
    PyBuffer_Release(&alice);
    PyBuffer_Release(&bob);
    PyBuffer_Release(&rows);
    return valid ? PyLong_FromSize_t(count) : NULL;
}

static PyMethodDef methods[] = {{"near_into", near_into, METH_VARARGS, NULL}, {0}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_coincidences", .m_methods = methods};

PyMODINIT_FUNC PyInit__coincidences(void) { return PyModuleDef_Init(&definition); }
