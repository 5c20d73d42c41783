/* Scores every distance in pulse number by how well the detections that lie so far apart agree. */
#include "glue.h"

/* From each marked detection, adds weights[mark of a later one] to the score of their distance, until `budget` pairs
 * are spent. Returns how many detections it looked at. Pulses that are out of order only spoil the scores. */
static size_t score(const uint64_t *pulses, const uint8_t *marks, size_t count, const float weights[2], size_t budget,
                    float *restrict scores, size_t lags)
{
    size_t reached = 0, spent = 0;
    for (size_t first = 0; first < count; first++) {
        if (!marks[first])
            continue;
        if (spent >= budget)
            return reached;
        uint64_t origin = pulses[first];
        for (reached = first + 1; reached < count && pulses[reached] - origin < lags; reached++)
            scores[pulses[reached] - origin] += weights[marks[reached] & 1];
        spent += reached - first - 1;
    }
    return count;
}

static PyObject *score_into(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer pulses, marks, scores;
    float weights[2];
    unsigned long long budget;
    if (!PyArg_ParseTuple(args, "y*y*ffKw*", &pulses, &marks, &weights[0], &weights[1], &budget, &scores))
        return NULL;
    size_t count = (size_t)marks.len, reached = 0;
    bool valid = require_words(&pulses, count) &&
                 require((uintptr_t)scores.buf % sizeof(float) == 0, "the scores are not aligned");
    if (valid) {
        PyThreadState *thread = PyEval_SaveThread();
        reached = score(pulses.buf, marks.buf, count, weights, budget, scores.buf, (size_t)scores.len / sizeof(float));
        PyEval_RestoreThread(thread);
    }
    PyBuffer_Release(&pulses);
    PyBuffer_Release(&marks);
    PyBuffer_Release(&scores);
    return valid ? PyLong_FromSize_t(reached) : NULL;
}

static PyMethodDef methods[] = {{"score_into", score_into, METH_VARARGS, NULL}, {0}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_lags", .m_methods = methods};

PyMODINIT_FUNC PyInit__lags(void) { return PyModuleDef_Init(&definition); }
