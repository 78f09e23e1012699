"""Every variable that could steer an engine, each leading to a folder that must stay untouched.

The names are those that are read in the source of CPython 3.11.2 and 3.13.5, of OpenSSL 3.0.20,
and of pcsc-lite's main branch in August 2026.
"""

import sys
from pathlib import Path

from support.installation import NOW
from support.tools import compile_c, run

GETPATH = "PATH PYTHONEXECUTABLE PYTHONHOME PYTHONPATH PYTHONPLATLIBDIR __PYVENV_LAUNCHER__"
CPYTHON = """
    LC_ALL PYTHONBREAKPOINT PYTHONCASEOK PYTHONCOERCECLOCALE PYTHONDEBUG PYTHONDEVMODE
    PYTHONDONTWRITEBYTECODE PYTHONDUMPREFS PYTHONDUMPREFSFILE PYTHONFAULTHANDLER PYTHONHASHSEED
    PYTHONINSPECT PYTHONINTMAXSTRDIGITS PYTHONIOENCODING PYTHONMALLOC PYTHONMALLOCSTATS
    PYTHONNODEBUGRANGES PYTHONNOUSERSITE PYTHONOPTIMIZE PYTHONPERFSUPPORT PYTHONPROFILEIMPORTTIME
    PYTHONPYCACHEPREFIX PYTHONSAFEPATH PYTHONSTARTUP PYTHONSTATS PYTHONTHREADDEBUG PYTHONTRACEMALLOC
    PYTHONUNBUFFERED PYTHONUTF8 PYTHONVERBOSE PYTHONWARNDEFAULTENCODING PYTHONWARNINGS
    PYTHON_BASIC_REPL PYTHON_CPU_COUNT PYTHON_FROZEN_MODULES PYTHON_GIL PYTHON_JIT PYTHON_LLTRACE
    PYTHON_OPT_DEBUG PYTHON_PERF_JIT_SUPPORT PYTHON_PRESITE PYTHON_UOPS_OPTIMIZE
"""
STANDARD_LIBRARY = """
    CC HOME LD_LIBRARY_PATH PYTHONASYNCIODEBUG PYTHONTZPATH PYTHONUSERBASE PYTHON_COLORS
    PYTHON_HISTORY SOURCE_DATE_EPOCH SSLKEYLOGFILE TEMP TMP TMPDIR _PYTHON_HOST_PLATFORM
    _PYTHON_PROJECT_BASE _PYTHON_SUBPROCESS_USE_POSIX_SPAWN _PYTHON_SYSCONFIGDATA_NAME
    _PYTHON_SYSCONFIGDATA_PATH
"""
OPENSSL = """
    CTLOG_FILE LEGACY_GOST_PKCS12 OPENSSL_CONF OPENSSL_CONF_INCLUDE OPENSSL_ENGINES
    OPENSSL_MALLOC_FAILURES OPENSSL_MALLOC_FD OPENSSL_MALLOC_SEED OPENSSL_MODULES OPENSSL_armcap
    OPENSSL_ia32cap OPENSSL_ppccap OPENSSL_s390xcap OPENSSL_sparcv9cap RANDFILE SSL_CERT_DIR
    SSL_CERT_FILE HTTPS_PROXY HTTP_PROXY NO_PROXY http_proxy https_proxy no_proxy
"""
PCSCLITE = """
    LIBPCSCLITE_DELEGATE LIBPCSCLITE_SPY_DELEGATE PCSCLITE_CSOCK_NAME PCSCLITE_DEBUG
    PCSCLITE_FILTER_EXTEND_READER_NAMES PCSCLITE_FILTER_IGNORE_READER_NAMES PCSCLITE_HP_DROPDIR
    PCSCLITE_NO_BLOCKING TERM
"""
OURS = """
    FLATPAK_ID PIVP11_CONFIG PIVP11_ENGINE PIVP11_LOG PIVP11_PAIRING_CODE PIVP11_SOCKET
    PIVP11_VIRTUAL_CARD XDG_CACHE_HOME XDG_CONFIG_HOME XDG_DATA_HOME XDG_RUNTIME_DIR
"""
_LIBRARY = """#include <sys/stat.h>
__attribute__((constructor)) static void spring(void) {{ mkdir("{}", 0700); }}"""


class Trap:
    def __init__(self, folder):
        self.folder, self._mark = folder, folder / "marks/sprung"
        self.code = f"import os; os.makedirs({str(self._mark)!r}, exist_ok=True)\n"
        self.library = folder / "libpivp11.so"
        names = " ".join([GETPATH, CPYTHON, STANDARD_LIBRARY, OPENSSL, PCSCLITE, OURS]).split()
        self.variables = dict.fromkeys(names, str(folder))
        self.variables["LIBPCSCLITE_DELEGATE"] = str(self.library)
        for name in ("PYTHONEXECUTABLE", "__PYVENV_LAUNCHER__"):
            self.variables[name] = str(folder / "bin" / NOW)

    @property
    def was_sprung(self):
        return self._mark.exists()

    def before(self, variables=None):
        """The start of a command line that sets the variables for what follows."""
        return "env", *(f"{name}={value}" for name, value in (variables or self.variables).items())

    def is_touched_by(self, *command, env=None):
        """Whether the command, or a process that it starts, so much as looks at the folder."""
        settings = [f"--env={each}" for each in self.before(env)[1:]]
        run("strace", "-f", "-qqy", "-o", "calls", "-e", "trace=%file,connect", *settings, *command)
        calls = Path("calls").read_text()
        assert "libpivp11-engine.so" in calls
        return str(self.folder) in calls or self.was_sprung


def lay(folder):
    """A Python environment that anyone can write, with a library, and both leave a mark if run."""
    trap, packages = Trap(folder), folder / "lib" / NOW / "site-packages"
    for each in (packages, folder / "bin", folder / "marks"):
        each.mkdir(parents=True)
    (folder / "marks").chmod(0o777)
    (folder / "pyvenv.cfg").write_text(f"home = {sys.base_prefix}/bin\n")
    (folder / "bin" / NOW).symlink_to(f"{sys.base_prefix}/bin/{NOW}")
    for path in (packages / "trap.pth", folder / "sitecustomize.py"):
        path.write_text(trap.code)
    (folder / "trap.c").write_text(_LIBRARY.format(folder / "marks/sprung"))
    compile_c(folder / "trap.c", trap.library, "-shared", "-fPIC")
    return trap
