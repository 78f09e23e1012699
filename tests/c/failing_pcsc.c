/* Stands in for libpcsclite where pcscd cannot be made to fail in the way that a test needs.
 * FAIL_WITH is the result, and FAIL_IN is "establish" or "transmit". */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>
#include <winscard.h>

static LONG failure(const char *place)
{
    return strcmp(getenv("FAIL_IN"), place) ? 0 : strtol(getenv("FAIL_WITH"), NULL, 16);
}

#define REAL(name) ((__typeof__(name) *)dlsym(dlopen(PCSC_PATH, RTLD_NOW), #name))

LONG SCardEstablishContext(DWORD scope, LPCVOID one, LPCVOID two, LPSCARDCONTEXT context)
{
    return failure("establish") ?: REAL(SCardEstablishContext)(scope, one, two, context);
}

LONG SCardTransmit(SCARDHANDLE card, const SCARD_IO_REQUEST *send, LPCBYTE in, DWORD size,
                   SCARD_IO_REQUEST *receive, LPBYTE out, LPDWORD room)
{
    return failure("transmit") ?: REAL(SCardTransmit)(card, send, in, size, receive, out, room);
}
