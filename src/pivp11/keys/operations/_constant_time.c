/* The steps of RSA decryption that see the plaintext. No branch and no address here depends on
 * the content of an argument, only on lengths. A mask is all ones for true and zero for false. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

#define MAX_BYTES 512 /* RSA-4096 */
#define MAX_WORDS (MAX_BYTES / 4)

typedef uint32_t word;

/* Keeps the compiler from learning that a mask has two values, and making a branch of it. */
static word opaque(word value) {
    __asm__("" : "+r"(value));
    return value;
}

/* Both are under 2^31. */
static word below(word left, word right) { return opaque(0 - (opaque(left - right) >> 31)); }

static word equal(word left, word right) { return below(left ^ right, 1); }

static word choose(word mask, word yes, word no) { return (mask & yes) | (opaque(~mask) & no); }

static PyObject *wrong_length(void) {
    PyErr_SetString(PyExc_ValueError, "an argument has the wrong length");
    return NULL;
}

static void load(word *number, const uint8_t *bytes, size_t size) {
    for (size_t i = 0; i < size; i++)
        number[i / 4] |= (word)bytes[size - 1 - i] << 8 * (i % 4);
}

/* left * right / 2^(32 * count) mod modulus, a word at a time (Montgomery, 1985). */
static void multiply(word *sum, const word *left, const word *right, const word *modulus,
                     size_t count) {
    word inverse = modulus[0], reduced[MAX_WORDS], borrow = 0;
    for (int i = 0; i < 4; i++) /* Newton's iteration: 3 right bits become 48 */
        inverse *= 2 - modulus[0] * inverse;
    for (size_t i = 0; i < count; i++) {
        word factor = (0 - inverse) * (sum[0] + left[i] * right[0]);
        uint64_t product = 0, total = 0;
        for (size_t j = 0; j < count; j++) {
            product = (uint64_t)left[i] * right[j] + sum[j] + (product >> 32);
            total = (uint64_t)factor * modulus[j] + (word)product + (total >> 32);
            if (j > 0)
                sum[j - 1] = (word)total;
        }
        total = sum[count] + (product >> 32) + (total >> 32);
        sum[count - 1] = (word)total;
        sum[count] = (word)(total >> 32);
    }
    for (size_t j = 0; j < count; j++) {
        uint64_t difference = (uint64_t)sum[j] - modulus[j] - borrow;
        reduced[j] = (word)difference;
        borrow = (word)(difference >> 63);
    }
    word is_reduced = below(sum[count], borrow);
    for (size_t j = 0; j < count; j++)
        sum[j] = choose(is_reduced, sum[j], reduced[j]);
    explicit_bzero(reduced, sizeof reduced);
}

static PyObject *unblind(PyObject *module, PyObject *arguments) {
    const uint8_t *bytes[3];
    Py_ssize_t size, second, third;
    if (!PyArg_ParseTuple(arguments, "y#y#y#", &bytes[0], &size, &bytes[1], &second, &bytes[2],
                          &third))
        return NULL;
    if (size < 1 || size > MAX_BYTES || second != size || third != size)
        return wrong_length();
    word numbers[4][MAX_WORDS + 1] = {{0}}, *result = numbers[3];
    uint8_t block[MAX_BYTES];
    for (int i = 0; i < 3; i++)
        load(numbers[i], bytes[i], size);
    multiply(result, numbers[0], numbers[1], numbers[2], (size + 3) / 4);
    for (Py_ssize_t i = 0; i < size; i++)
        block[size - 1 - i] = (uint8_t)(result[i / 4] >> 8 * (i % 4));
    PyObject *made = PyBytes_FromStringAndSize((char *)block, size);
    explicit_bzero(numbers, sizeof numbers);
    explicit_bzero(block, sizeof block);
    return made;
}

static PyObject *xor(PyObject *module, PyObject *arguments) {
    const char *left, *right;
    Py_ssize_t size, other;
    if (!PyArg_ParseTuple(arguments, "y#y#", &left, &size, &right, &other))
        return NULL;
    if (size != other)
        return wrong_length();
    PyObject *made = PyBytes_FromStringAndSize(NULL, size);
    for (Py_ssize_t i = 0; made && i < size; i++)
        PyBytes_AS_STRING(made)[i] = left[i] ^ right[i];
    return made;
}

/* (buffer, size, good). What follows `separator` is moved to the front, one bit of the distance
 * at a time, and the rest is zero. Bad padding leaves all of it zero. */
static PyObject *message_after(const uint8_t *block, word size, word separator, word good) {
    uint8_t buffer[2 * MAX_BYTES] = {0};
    word start = choose(good, separator + 1, 0);
    for (word i = 0; i < size; i++)
        buffer[i] = block[i] & good;
    for (word step = 1; step <= size; step *= 2) {
        word stays = equal(start & step, 0);
        for (word i = 0; i < size; i++)
            buffer[i] = (uint8_t)choose(stays, buffer[i], buffer[i + step]);
    }
    PyObject *made = Py_BuildValue("y#ii", buffer, (Py_ssize_t)size, (int)(good & (size - start)),
                                   (int)(good & 1));
    explicit_bzero(buffer, sizeof buffer);
    return made;
}

/* RFC 8017, section 7.2.2: 00 02, eight or more bytes that are not zero, 00, the message. */
static PyObject *unpad_pkcs1(PyObject *module, PyObject *arguments) {
    const uint8_t *block;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(arguments, "y#", &block, &size))
        return NULL;
    if (size < 11 || size > MAX_BYTES)
        return wrong_length();
    word separator = 0, found = 0;
    for (word i = 2; i < (word)size; i++) {
        separator = choose(found, separator, i);
        found |= equal(block[i], 0);
    }
    word good = equal(block[0], 0) & equal(block[1], 2) & found & below(9, separator);
    return message_after(block, size, separator, good);
}

/* RFC 8017, section 7.1.2: the block starts with 00, and its unmasked body is the label's hash,
 * any number of zeros, 01, the message. */
static PyObject *unpad_oaep(PyObject *module, PyObject *arguments) {
    const uint8_t *block, *body, *hash;
    Py_ssize_t block_size, size, hash_size;
    if (!PyArg_ParseTuple(arguments, "y#y#y#", &block, &block_size, &body, &size, &hash,
                          &hash_size))
        return NULL;
    if (block_size < 1 || size <= hash_size || size > MAX_BYTES)
        return wrong_length();
    word wrong = block[0], separator = 0, marker = 0, found = 0;
    for (Py_ssize_t i = 0; i < hash_size; i++)
        wrong |= body[i] ^ hash[i];
    for (word i = hash_size; i < (word)size; i++) {
        separator = choose(found, separator, i);
        marker = choose(found, marker, body[i]);
        found |= ~equal(body[i], 0);
    }
    return message_after(body, size, separator, equal(wrong, 0) & equal(marker, 1));
}

static PyMethodDef functions[] = {
    {"unblind", unblind, METH_VARARGS, NULL},
    {"xor", xor, METH_VARARGS, NULL},
    {"unpad_pkcs1", unpad_pkcs1, METH_VARARGS, NULL},
    {"unpad_oaep", unpad_oaep, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "pivp11.keys.operations._constant_time",
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit__constant_time(void) { return PyModuleDef_Init(&definition); }
