/* For LD_PRELOAD on Linux. Each call that changes a disk counts `calls_left` down, and at 0 the process is killed. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

int calls_left;

#define COUNTED(type, name, parameters, arguments)                      \
    type name parameters                                                \
    {                                                                   \
        if (calls_left && !--calls_left)                                \
            raise(SIGKILL);                                             \
        return ((type(*) parameters)dlsym(RTLD_NEXT, #name))arguments;  \
    }

COUNTED(ssize_t, write, (int file, const void *data, size_t size), (file, data, size))
COUNTED(ssize_t, pwrite64, (int file, const void *data, size_t size, off64_t at), (file, data, size, at))
COUNTED(int, ftruncate64, (int file, off64_t size), (file, size))
COUNTED(int, fsync, (int file), (file))
COUNTED(int, fdatasync, (int file), (file))
COUNTED(int, link, (const char *from, const char *to), (from, to))
COUNTED(int, linkat, (int a, const char *from, int b, const char *to, int flags), (a, from, b, to, flags))
COUNTED(int, rename, (const char *from, const char *to), (from, to))
COUNTED(int, unlink, (const char *path), (path))
