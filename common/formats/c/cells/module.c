/* Cutting a text table into cells, and reading them. A span is the start and the end of a cell in the text. */
#include "glue.h"

#define MAX_WORDS 256

typedef struct {
    uint32_t start, end;
} Span;

enum { COMPLETE, WRONG_WIDTH, OPEN_QUOTE };

static inline bool is_blank(char c, char delimiter) { return (c == ' ' || c == '\t' || c == 0x1a) && c != delimiter; }

static inline bool starts_with(const char *at, const char *end, const char *word)
{
    return (size_t)(end - at) >= strlen(word) && memcmp(at, word, strlen(word)) == 0;
}

static bool is_comment(const char *at, const char *end)
{
    /* A spreadsheet's error values look like comments, but each stands for a row that is lost. */
    static const char *const errors[] = {"#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NUM!", "#NAME?"};
    if (at < end && *at == '"')
        at++;
    if (at == end || (*at != '#' && *at != '%' && !starts_with(at, end, "//")))
        return false;
    for (size_t i = 0; i < sizeof errors / sizeof *errors; i++)
        if (starts_with(at, end, errors[i]))
            return false;
    return true;
}

/* Fills up to `width` spans. `used` counts the cells up to the last that is not empty. The delimiter 0 is any blanks. */
static bool split_line(const char *text, uint32_t at, uint32_t end, char delimiter, Span *spans, size_t width,
                       size_t *cells, size_t *used)
{
    for (*cells = *used = 0;; at++) {
        while (at < end && is_blank(text[at], delimiter))
            at++;
        if (!delimiter && at == end)
            return true;
        Span span = {at, at};
        bool quoted = at < end && text[at] == '"';
        if (quoted) {
            for (at++; at < end && (text[at] != '"' || (at + 1 < end && text[at + 1] == '"')); at++)
                at += text[at] == '"';
            if (at == end)
                return false;
        }
        while (at < end && (delimiter ? text[at] != delimiter : !is_blank(text[at], 0)))
            at++;
        span.end = at;
        while (span.end > span.start && is_blank(text[span.end - 1], 0))
            span.end--;
        if (quoted && text[span.end - 1] == '"')
            span = (Span){span.start + 1, span.end - 1};
        if (*cells < width)
            spans[*cells] = span;
        ++*cells;
        if (span.end > span.start)
            *used = *cells;
        if (at == end)
            return true;
    }
}

static PyObject *split(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer buffer, spans_buffer, lines_buffer;
    char delimiter;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(args, "y*cnw*w*", &buffer, &delimiter, &width, &spans_buffer, &lines_buffer))
        return NULL;
    const char *text = buffer.buf;
    Span *spans = spans_buffer.buf;
    uint32_t *lines = lines_buffer.buf, line = 0;
    size_t capacity = (size_t)lines_buffer.len / sizeof *lines, rows = 0, cells = 0, used = 0;
    int outcome = COMPLETE;
    bool ok = require(buffer.len < INT32_MAX && width > 0 && width < INT32_MAX && capacity < INT32_MAX,
                      "the text or the width is out of range") &&
              require_words(&spans_buffer, capacity * (size_t)width);
    uint32_t at = 0, length = (uint32_t)buffer.len;
    if (ok) {
        Py_BEGIN_ALLOW_THREADS
        for (uint32_t end; at < length && rows < capacity; at = end + 1, line++) {
            for (end = at; end < length && text[end] != '\n';)
                end++;
            uint32_t first = at;
            while (first < end && is_blank(text[first], 0))
                first++;
            if (is_comment(text + first, text + end))
                continue;
            if (!split_line(text, at, end, delimiter, spans + rows * width, width, &cells, &used))
                outcome = OPEN_QUOTE;
            else if (used && (cells < (size_t)width || used > (size_t)width))
                outcome = WRONG_WIDTH;
            if (outcome != COMPLETE)
                break;
            if (used)
                lines[rows++] = line;
        }
        Py_END_ALLOW_THREADS
        ok = require(outcome != COMPLETE || at >= length, "there is no room for all the rows");
    }
    PyBuffer_Release(&buffer);
    PyBuffer_Release(&spans_buffer);
    PyBuffer_Release(&lines_buffer);
    return ok ? Py_BuildValue("niIn", (Py_ssize_t)rows, outcome, line, (Py_ssize_t)(used > (size_t)width ? used : cells))
              : NULL;
}

static bool require_spans(const Py_buffer *text, const Py_buffer *buffer, size_t count)
{
    if (!require_words(buffer, count))
        return false;
    const Span *spans = buffer->buf;
    bool inside = true;
    for (size_t i = 0; i < count; i++)
        inside &= spans[i].start <= spans[i].end && spans[i].end <= (size_t)text->len;
    return require(inside, "a span lies outside the text");
}

static inline bool same_text(const char *text, Span a, Span b)
{
    if (a.end - a.start != b.end - b.start)
        return false;
    while (a.start < a.end && text[a.start] == text[b.start])
        a.start++, b.start++;
    return a.start == a.end;
}

static PyObject *number_words(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer buffer, spans_buffer, codes_buffer;
    if (!PyArg_ParseTuple(args, "y*y*w*", &buffer, &spans_buffer, &codes_buffer))
        return NULL;
    const char *text = buffer.buf;
    const Span *spans = spans_buffer.buf;
    uint8_t *codes = codes_buffer.buf;
    size_t rows = (size_t)codes_buffer.len, known = 0, row = 0;
    Span words[MAX_WORDS];
    uint8_t guesses[256] = {0}; /* by a hash of the cell, which spares a search whose end cannot be predicted */
    PyObject *result = NULL;
    if (require_spans(&buffer, &spans_buffer, rows)) {
        Py_BEGIN_ALLOW_THREADS
        for (; row < rows; row++) {
            Span cell = spans[row];
            uint8_t *guess = &guesses[cell.start == cell.end ? 0 : (uint8_t)(text[cell.start] + 6 * text[cell.end - 1])];
            size_t code = *guess;
            if (code >= known || !same_text(text, cell, words[code]))
                for (code = 0; code < known && !same_text(text, cell, words[code]);)
                    code++;
            if (code == MAX_WORDS)
                break;
            if (code == known)
                words[known++] = cell;
            codes[row] = *guess = (uint8_t)code;
        }
        Py_END_ALLOW_THREADS
        result = Py_BuildValue("ny#", (Py_ssize_t)row, (const char *)words, (Py_ssize_t)(known * sizeof *words));
    }
    PyBuffer_Release(&buffer);
    PyBuffer_Release(&spans_buffer);
    PyBuffer_Release(&codes_buffer);
    return result;
}

enum { EXACT, NOT_A_NUMBER, TOO_LARGE, FRACTION, PADDED };

static inline bool is_digit(char c) { return c >= '0' && c <= '9'; }

static inline bool append_digit(int64_t *value, int digit)
{
    return !__builtin_mul_overflow(*value, 10, value) && !__builtin_add_overflow(*value, digit, value);
}

/* The whole part of a decimal number times 10^shift, with no floating point, which would lose picoseconds. */
static uint8_t parse_number(const char *at, const char *end, int shift, int64_t *value)
{
    while (at < end && is_blank(*at, 0))
        at++;
    while (at < end && is_blank(end[-1], 0))
        end--;
    bool negative = at < end && *at == '-';
    at += at < end && (*at == '-' || *at == '+');
    const char *digits = at;
    while (at < end && is_digit(*at))
        at++;
    int64_t whole_digits = at - digits, count = whole_digits, exponent = 0;
    if (at < end && (*at == '.' || *at == ','))
        for (at++; at < end && is_digit(*at); at++)
            count++;
    const char *digits_end = at;
    if (at < end && (*at == 'e' || *at == 'E')) {
        bool downwards = ++at < end && *at == '-';
        at += at < end && (*at == '-' || *at == '+');
        if (at == end)
            return NOT_A_NUMBER;
        for (; at < end && is_digit(*at) && exponent < 1000; at++)
            exponent = 10 * exponent + (*at - '0');
        exponent = downwards ? -exponent : exponent;
    }
    if (at != end || !count)
        return NOT_A_NUMBER;
    int64_t wanted = whole_digits + exponent + shift, magnitude = 0;
    uint8_t outcome = wanted > count && count > 2 ? PADDED : EXACT;
    for (at = digits; at < digits_end; at++) {
        if (!is_digit(*at))
            continue;
        if (wanted-- <= 0)
            outcome = *at == '0' ? outcome : FRACTION;
        else if (!append_digit(&magnitude, *at - '0'))
            return TOO_LARGE;
    }
    for (; wanted > 0 && magnitude; wanted--)
        if (!append_digit(&magnitude, 0))
            return TOO_LARGE;
    *value = negative ? -magnitude : magnitude;
    return outcome;
}

static PyObject *parse_numbers(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer buffer, spans_buffer, values_buffer, outcomes_buffer;
    int shift;
    if (!PyArg_ParseTuple(args, "y*y*iw*w*", &buffer, &spans_buffer, &shift, &values_buffer, &outcomes_buffer))
        return NULL;
    const char *text = buffer.buf;
    const Span *spans = spans_buffer.buf;
    int64_t *values = values_buffer.buf;
    uint8_t *outcomes = outcomes_buffer.buf;
    size_t rows = (size_t)outcomes_buffer.len;
    bool ok = require_spans(&buffer, &spans_buffer, rows) && require_words(&values_buffer, rows);
    if (ok) {
        Py_BEGIN_ALLOW_THREADS
        for (size_t row = 0; row < rows; row++)
            outcomes[row] = parse_number(text + spans[row].start, text + spans[row].end, shift, values + row);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&buffer);
    PyBuffer_Release(&spans_buffer);
    PyBuffer_Release(&values_buffer);
    PyBuffer_Release(&outcomes_buffer);
    return ok ? Py_NewRef(Py_None) : NULL;
}

static PyMethodDef methods[] = {{"split", split, METH_VARARGS, NULL},
                                {"number_words", number_words, METH_VARARGS, NULL},
                                {"parse_numbers", parse_numbers, METH_VARARGS, NULL},
                                {0}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_cells", .m_methods = methods};

PyMODINIT_FUNC PyInit__cells(void) { return PyModuleDef_Init(&definition); }
