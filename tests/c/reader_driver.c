/* A pcscd driver: vpcd, with what a real reader has besides.
 *
 * SCardControl reaches the test's card as the APDU FF C2, the code, and the data.
 * While the file MUTE_PATH exists, a card gives no answer to reset. */

#include <dlfcn.h>
#include <ifdhandler.h>
#include <string.h>
#include <unistd.h>

#define VPCD(name) ((__typeof__(name) *)dlsym(dlopen(VPCD_PATH, RTLD_NOW | RTLD_DEEPBIND), #name))

RESPONSECODE IFDHPowerICC(DWORD lun, DWORD action, PUCHAR atr, PDWORD size)
{
    if (access(MUTE_PATH, F_OK))
        return VPCD(IFDHPowerICC)(lun, action, atr, size);
    *size = 0;
    return IFD_ERROR_POWER_ACTION;
}

RESPONSECODE IFDHControl(DWORD lun, DWORD code, PUCHAR in, DWORD size, PUCHAR out, DWORD room,
                         LPDWORD written)
{
    UCHAR apdu[256] = {0xFF, 0xC2, code >> 24, code >> 16, code >> 8, code}, answer[256];
    SCARD_IO_HEADER header = {0};
    DWORD length = sizeof answer;
    memcpy(apdu + 6, in, size);
    RESPONSECODE result = VPCD(IFDHTransmitToICC)(lun, header, apdu, 6 + size, answer, &length, &header);
    if (result != IFD_SUCCESS || answer[length - 2] != 0x90 || length - 2 > room)
        return IFD_COMMUNICATION_ERROR;
    memcpy(out, answer, *written = length - 2);
    return IFD_SUCCESS;
}
