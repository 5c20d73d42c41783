/* The Python face of the search. It checks every argument, and that the calls come in order. */
#include "glue.h"

#include <stdlib.h>

#include "groups.h"

static const char CAPSULE[] = "qkdpost.common.reconcile._cascade.Search";

/* A handle stays UNUSABLE while a call runs without the GIL, and for good after a failure. */
enum phase { UNUSABLE, BETWEEN_ROUNDS, ASKED };

struct handle {
    struct shuffle shuffle; /* from the caller's string to that of `first` */
    struct search first, grouped, *current;
    struct spans groups;
    struct round round;
    size_t parity_bits;
    enum phase phase;
};

static struct handle *handle_in(PyObject *capsule, enum phase phase)
{
    struct handle *handle = PyCapsule_GetPointer(capsule, CAPSULE);
    return handle && require(handle->phase == phase, "the search was called out of turn") ? handle : NULL;
}

static void release(struct handle *handle)
{
    shuffle_free(&handle->shuffle);
    search_free(&handle->first);
    search_free(&handle->grouped);
    free(handle);
}

static void destroy(PyObject *capsule) { release(PyCapsule_GetPointer(capsule, CAPSULE)); }

/* Reads a tuple of at most MAX_SPANS numbers from `least` to MAX_BITS. */
static bool read_numbers(PyObject *tuple, size_t least, uint32_t numbers[MAX_SPANS])
{
    if (!require(PyTuple_Size(tuple) <= MAX_SPANS, "there are too many spans"))
        return false;
    for (Py_ssize_t i = 0; i < PyTuple_Size(tuple); i++) {
        size_t number = PyLong_AsSize_t(PyTuple_GetItem(tuple, i));
        if (PyErr_Occurred() || !require(least <= number && number <= MAX_BITS, "a size is out of range"))
            return false;
        numbers[i] = (uint32_t)number;
    }
    return true;
}

static bool read_spans(PyObject *tuple, size_t rows, struct spans *spans)
{
    *spans = (struct spans){.count = (uint32_t)PyTuple_Size(tuple)};
    if (!read_numbers(tuple, 0, spans->edges + 1))
        return false;
    size_t total = 0;
    for (uint32_t s = 1; s <= spans->count; s++)
        spans->edges[s] = (uint32_t)(total += spans->edges[s]);
    return require(total == rows, "the spans do not cover the string");
}

static bool load(struct handle *handle, const Py_buffer *string, uint64_t seed, const struct spans *spans,
                 bool corrects)
{
    uint32_t rows = spans->edges[spans->count];
    uint64_t *words = allocate_words(rows);
    bool fine = words && search_start(&handle->first, rows, corrects) == FINE &&
                shuffle_draw(&handle->shuffle, seed, spans) &&
                shuffle_words(&handle->shuffle, memcpy(words, string->buf, string->len));
    for (uint32_t row = 0; fine && row < rows; row++)
        handle->first.passes[0].cells[row].bits = words[row];
    free(words);
    handle->current = &handle->first;
    handle->phase = BETWEEN_ROUNDS;
    return fine;
}

static PyObject *start(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer string;
    int corrects;
    unsigned long long seed;
    PyObject *tuple, *capsule = NULL;
    struct spans spans;
    if (!PyArg_ParseTuple(args, "y*pKO!", &string, &corrects, &seed, &PyTuple_Type, &tuple))
        return NULL;
    if (require(string.len && string.len % 8 == 0 && string.len <= MAX_BITS / 8, "a search takes 1 to 2^25 words") &&
        require(PyTuple_Size(tuple) <= MAX_SEGMENTS, "there are too many segments") &&
        read_spans(tuple, string.len / 8, &spans)) {
        struct handle *handle = calloc(1, sizeof *handle);
        bool fine;
        Py_BEGIN_ALLOW_THREADS
        fine = handle && load(handle, &string, seed, &spans, corrects);
        Py_END_ALLOW_THREADS
        capsule = fine ? PyCapsule_New(handle, CAPSULE, destroy) : PyErr_NoMemory();
        if (!capsule && handle)
            release(handle);
    }
    PyBuffer_Release(&string);
    return capsule;
}

/* Whether the newest pass has been cut into blocks. */
static bool is_cut(const struct search *search) { return search->passes[search->pass_count - 1].cells[0].starts & 1; }

static bool blocks_keep_to_spans(const struct handle *handle)
{
    const struct spans *spans = &handle->shuffle.spans;
    for (uint32_t s = 0; s < spans->count; s++)
        if (!(handle->first.passes[0].cells[spans->edges[s]].starts & 1))
            return false;
    return true;
}

static PyObject *regroup(PyObject *Py_UNUSED(module), PyObject *capsule)
{
    struct handle *handle = handle_in(capsule, BETWEEN_ROUNDS);
    if (!handle || !require(handle->current == &handle->first && blocks_keep_to_spans(handle) &&
                                !search_odd_blocks(&handle->first),
                            "regrouping comes once, when the first pass has no odd block left"))
        return NULL;
    const struct cell *cells = handle->first.passes[0].cells;
    const struct spans *groups = &handle->groups;
    enum outcome outcome;
    handle->phase = UNUSABLE;
    Py_BEGIN_ALLOW_THREADS
    search_free_lists(&handle->first);
    groups_measure(cells, &handle->shuffle.spans, &handle->groups);
    outcome = search_start(&handle->grouped, groups->edges[groups->count], handle->first.corrects);
    if (outcome == FINE)
        groups_fill(cells, &handle->shuffle.spans, groups, handle->grouped.passes[0].cells);
    Py_END_ALLOW_THREADS
    if (outcome != FINE)
        return PyErr_NoMemory();
    handle->current = &handle->grouped;
    handle->phase = BETWEEN_ROUNDS;
    PyObject *rows = PyTuple_New(groups->count);
    for (uint32_t g = 0; rows && g < groups->count; g++) {
        PyObject *count = PyLong_FromUnsignedLong(groups->edges[g + 1] - groups->edges[g]);
        if (!count || PyTuple_SetItem(rows, g, count) < 0)
            Py_CLEAR(rows);
    }
    return rows;
}

static PyObject *open_pass(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *capsule, *tuple;
    unsigned long long seed;
    struct spans spans;
    if (!PyArg_ParseTuple(args, "OKO!", &capsule, &seed, &PyTuple_Type, &tuple))
        return NULL;
    struct handle *handle = handle_in(capsule, BETWEEN_ROUNDS);
    if (!handle ||
        !require(handle->current == &handle->grouped && is_cut(handle->current) &&
                     handle->current->pass_count < MAX_PASSES,
                 "passes open after regrouping, one a round, and MAX_PASSES in all") ||
        !read_spans(tuple, handle->current->rows, &spans))
        return NULL;
    enum outcome outcome;
    handle->phase = UNUSABLE;
    Py_BEGIN_ALLOW_THREADS
    outcome = search_open(handle->current, seed, &spans);
    Py_END_ALLOW_THREADS
    if (outcome != FINE)
        return PyErr_NoMemory();
    handle->phase = BETWEEN_ROUNDS;
    Py_RETURN_NONE;
}

static PyObject *ask(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *capsule, *cut_rows, *block_bits;
    int pieces, set;
    if (!PyArg_ParseTuple(args, "OO!O!ii", &capsule, &PyTuple_Type, &cut_rows, &PyTuple_Type, &block_bits, &pieces,
                          &set))
        return NULL;
    struct handle *handle = handle_in(capsule, BETWEEN_ROUNDS);
    if (!handle || !require_set(set) || !require(pieces >= 2, "a block is cut into two pieces or more") ||
        !require(PyTuple_Size(cut_rows) == PyTuple_Size(block_bits), "each cut needs one block size") ||
        !read_spans(cut_rows, is_cut(handle->current) ? 0 : handle->current->rows, &handle->round.cuts) ||
        !read_numbers(block_bits, 1, handle->round.block_bits))
        return NULL;
    handle->round.pieces = pieces;
    handle->parity_bits = search_parity_count(handle->current, &handle->round);
    PyObject *words = PyByteArray_FromStringAndSize(NULL, (handle->parity_bits + 63) / 64 * 8);
    if (!words)
        return NULL;
    uint64_t *parities = (uint64_t *)PyByteArray_AsString(words);
    handle->phase = UNUSABLE;
    Py_BEGIN_ALLOW_THREADS
    search_ask(handle->current, &handle->round, parities, set);
    Py_END_ALLOW_THREADS
    handle->phase = ASKED;
    return Py_BuildValue("Nn", words, (Py_ssize_t)handle->parity_bits);
}

static PyObject *learn(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *capsule;
    const char *differences;
    Py_ssize_t bytes;
    int set;
    if (!PyArg_ParseTuple(args, "Oy#i", &capsule, &differences, &bytes, &set))
        return NULL;
    struct handle *handle = handle_in(capsule, ASKED);
    if (!handle || !require_set(set) ||
        !require((size_t)bytes == (handle->parity_bits + 7) / 8, "an answer needs one bit for each parity"))
        return NULL;
    enum outcome outcome;
    handle->phase = UNUSABLE;
    Py_BEGIN_ALLOW_THREADS
    outcome = search_learn(handle->current, &handle->round, (const uint8_t *)differences, set);
    Py_END_ALLOW_THREADS
    if (outcome == NO_MEMORY)
        return PyErr_NoMemory();
    if (outcome == CONTRADICTION)
        Py_RETURN_NONE;
    handle->phase = BETWEEN_ROUNDS;
    return Py_BuildValue("nK", (Py_ssize_t)search_odd_blocks(handle->current),
                         (unsigned long long)(handle->first.error_count + handle->grouped.error_count));
}

static PyObject *string(PyObject *Py_UNUSED(module), PyObject *capsule)
{
    struct handle *handle = handle_in(capsule, BETWEEN_ROUNDS);
    if (!handle)
        return NULL;
    const struct cell *cells = handle->first.passes[0].cells;
    uint32_t rows = handle->first.rows;
    uint64_t *words = allocate_words(rows);
    if (!words)
        return PyErr_NoMemory();
    bool fine;
    handle->phase = UNUSABLE;
    Py_BEGIN_ALLOW_THREADS
    for (uint32_t row = 0; row < rows; row++)
        words[row] = cells[row].bits;
    if (handle->grouped.corrects)
        groups_correct(cells, &handle->shuffle.spans, &handle->groups, handle->grouped.passes[0].cells, words);
    fine = unshuffle_words(&handle->shuffle, words);
    Py_END_ALLOW_THREADS
    handle->phase = BETWEEN_ROUNDS;
    PyObject *result = fine ? PyByteArray_FromStringAndSize((char *)words, 8 * (Py_ssize_t)rows) : PyErr_NoMemory();
    free(words);
    return result;
}

static PyMethodDef methods[] = {
    {"start", start, METH_VARARGS, NULL},
    {"regroup", regroup, METH_O, NULL},
    {"open_pass", open_pass, METH_VARARGS, NULL},
    {"ask", ask, METH_VARARGS, NULL},
    {"learn", learn, METH_VARARGS, NULL},
    {"string", string, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_cascade", .m_methods = methods};

PyMODINIT_FUNC PyInit__cascade(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddIntMacro(module, MAX_PASSES) < 0 || PyModule_AddIntMacro(module, MAX_SEGMENTS) < 0 ||
                   PyModule_AddIntMacro(module, SIZE_CLASSES) < 0))
        Py_CLEAR(module);
    return module;
}
