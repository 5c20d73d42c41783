#include "glue.h"
#include "tag.h"

#define KEY_CAPSULE "qkdpost.common.kernels._tag.key"

/* Below this, handing the GIL over costs more than the hash. */
enum { RELEASE_GIL_BYTES = 1 << 16 };

static void erase_key(PyObject *capsule)
{
    void *key = PyCapsule_GetPointer(capsule, KEY_CAPSULE);
    for (size_t i = 0; i < sizeof(struct hash_key) / 8; i++)
        ((volatile uint64_t *)key)[i] = 0;
    PyMem_Free(key);
}

static bool read_residue(struct residue *result, const char *bytes, Py_ssize_t size, int k)
{
    if (!require(size == (k + 7) / 8 && (k % 8 == 0 || (uint8_t)bytes[size - 1] >> k % 8 == 0), "expected k bits"))
        return false;
    *result = (struct residue){{0}};
    memcpy(result->word, bytes, (size_t)size);
    return true;
}

static PyObject *expand(PyObject *Py_UNUSED(module), PyObject *args)
{
    int k;
    const char *bytes[3];
    Py_ssize_t size[3];
    struct residue tail, element, state;
    if (!PyArg_ParseTuple(args, "iy#y#y#", &k, &bytes[0], &size[0], &bytes[1], &size[1], &bytes[2], &size[2]) ||
        !require(2 <= k && k <= MAX_TAG_BITS, "k is out of range") || !read_residue(&tail, bytes[0], size[0], k) ||
        !read_residue(&element, bytes[1], size[1], k) || !read_residue(&state, bytes[2], size[2], k))
        return NULL;
    struct hash_key *key = PyMem_Malloc(sizeof *key);
    if (!key)
        return PyErr_NoMemory();
    PyObject *capsule = PyCapsule_New(key, KEY_CAPSULE, erase_key);
    if (!capsule) {
        PyMem_Free(key);
        return NULL;
    }
    if (expand_key(key, (unsigned)k, tail, element, state))
        return capsule;
    Py_DECREF(capsule);
    Py_RETURN_NONE;
}

static PyObject *hash(PyObject *Py_UNUSED(module), PyObject *args)
{
    int set;
    PyObject *capsule, *objects, *result = NULL;
    if (!PyArg_ParseTuple(args, "iOO!", &set, &capsule, &PyTuple_Type, &objects) || !require_set(set))
        return NULL;
    const struct hash_key *key = PyCapsule_GetPointer(capsule, KEY_CAPSULE);
    if (!key)
        return NULL;

    size_t count = (size_t)PyTuple_Size(objects), held = 0, total_bytes = 0;
    Py_buffer *views = PyMem_Calloc(count, sizeof *views);
    struct message_part *parts = PyMem_Calloc(count, sizeof *parts);
    if (!views || !parts) {
        PyErr_NoMemory();
        goto done;
    }
    for (; held < count; held++) {
        if (PyObject_GetBuffer(PyTuple_GetItem(objects, (Py_ssize_t)held), &views[held], PyBUF_SIMPLE) < 0)
            goto done;
        parts[held] = (struct message_part){views[held].buf, (size_t)views[held].len};
        total_bytes += parts[held].size;
    }
    PyThreadState *thread = total_bytes >= RELEASE_GIL_BYTES ? PyEval_SaveThread() : NULL;
    struct residue tag = hash_parts(set, key, parts, count);
    if (thread)
        PyEval_RestoreThread(thread);
    result = PyByteArray_FromStringAndSize((const char *)tag.word, (Py_ssize_t)(key->tag_bits + 63) / 64 * 8);
done:
    while (held--)
        PyBuffer_Release(&views[held]);
    PyMem_Free(views);
    PyMem_Free(parts);
    return result;
}

static PyMethodDef methods[] = {{"expand", expand, METH_VARARGS, NULL}, {"hash", hash, METH_VARARGS, NULL}, {0}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_tag", .m_methods = methods};

PyMODINIT_FUNC PyInit__tag(void) { return PyModuleDef_Init(&definition); }
