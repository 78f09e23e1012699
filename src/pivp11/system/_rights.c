/* Whose rights this thread has in the file system. The C library's setgroups and seteuid would
 * change every thread of the host. */

#include <Python.h>
#include <sys/fsuid.h>
#include <sys/syscall.h>

#ifdef SYS_setgroups32
#undef SYS_setgroups
#define SYS_setgroups SYS_setgroups32
#endif

static PyObject *act_as(PyObject *module, PyObject *arguments)
{
    unsigned int user, group;
    Py_buffer groups;
    if (!PyArg_ParseTuple(arguments, "IIy*", &user, &group, &groups))
        return NULL;
    int failed = syscall(SYS_setgroups, groups.len / sizeof(gid_t), groups.buf);
    PyBuffer_Release(&groups);
    if (!failed) {
        /* These two report no failure, but give the value that holds. */
        setfsgid(group);
        setfsuid(user);
        failed = (gid_t)setfsgid(-1) != group || (uid_t)setfsuid(-1) != user;
    }
    return PyBool_FromLong(!failed);
}

static PyMethodDef functions[] = {{"act_as", act_as, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "pivp11.system._rights",
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit__rights(void) { return PyModuleDef_Init(&definition); }
