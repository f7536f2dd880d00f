/* Preloaded into killer.py: sends SIGKILL just before the n-th call that changes a file. */
#define _GNU_SOURCE
#include <dlfcn.h>

int raise(int);
static long left;

void kill_at_call(int count) { left = count; }

#define FATAL(name)                                                                   \
    long name(long a, long b, long c, long d, long e) {                               \
        if (__atomic_sub_fetch(&left, 1, __ATOMIC_SEQ_CST) == 0) raise(9);            \
        return ((long (*)(long, long, long, long, long))dlsym(RTLD_NEXT, #name))(a, b, c, d, e); \
    }

FATAL(write) FATAL(writev) FATAL(pwrite) FATAL(pwrite64) FATAL(sendfile64) FATAL(fsync)
FATAL(ftruncate) FATAL(ftruncate64) FATAL(rename) FATAL(renameat2) FATAL(unlink) FATAL(rmdir)
