/* Stands in for libpcsclite where pcscd cannot be made to fail in the way that a test needs.
 * FAIL_WITH is the result, and FAIL_IN is "establish", "begin" or "transmit". It fails
 * FAIL_TIMES times, or always.
 *
 * The readers are gone while the file "unplugged" exists. Once the file "replugged" exists,
 * handles from before are invalid, as when pcscd has removed their reader. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <winscard.h>

static LONG failure(const char *place)
{
    static long count;
    const char *times = getenv("FAIL_TIMES");
    if (strcmp(getenv("FAIL_IN"), place) || (times && count++ >= atol(times)))
        return 0;
    return strtol(getenv("FAIL_WITH"), NULL, 16);
}

#define REAL(name) ((__typeof__(name) *)dlsym(dlopen(PCSC_PATH, RTLD_NOW), #name))

LONG SCardEstablishContext(DWORD scope, LPCVOID one, LPCVOID two, LPSCARDCONTEXT context)
{
    return failure("establish") ?: REAL(SCardEstablishContext)(scope, one, two, context);
}

LONG SCardBeginTransaction(SCARDHANDLE card)
{
    return failure("begin") ?: REAL(SCardBeginTransaction)(card);
}

LONG SCardTransmit(SCARDHANDLE card, const SCARD_IO_REQUEST *send, LPCBYTE in, DWORD size,
                   SCARD_IO_REQUEST *receive, LPBYTE out, LPDWORD room)
{
    return failure("transmit") ?: REAL(SCardTransmit)(card, send, in, size, receive, out, room);
}

static SCARDHANDLE old_handle;

static int exists(const char *name) { return access(name, F_OK) == 0; }

LONG SCardListReaders(SCARDCONTEXT context, LPCSTR groups, LPSTR names, LPDWORD size)
{
    if (exists("unplugged"))
        return SCARD_E_NO_READERS_AVAILABLE;
    return REAL(SCardListReaders)(context, groups, names, size);
}

LONG SCardConnect(SCARDCONTEXT context, LPCSTR reader, DWORD mode, DWORD protocols,
                  LPSCARDHANDLE card, LPDWORD protocol)
{
    LONG result = REAL(SCardConnect)(context, reader, mode, protocols, card, protocol);
    if (!exists("replugged"))
        old_handle = *card;
    return result;
}

LONG SCardEndTransaction(SCARDHANDLE card, DWORD disposition)
{
    if (card == old_handle && exists("replugged"))
        return SCARD_E_INVALID_VALUE;
    return REAL(SCardEndTransaction)(card, disposition);
}
