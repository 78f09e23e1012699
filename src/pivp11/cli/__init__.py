"""The pivp11 command."""

import os
import sys

# Under sudo. Root's bytecode in a user's installation would keep that user from removing it.
if os.stat(__file__).st_uid != os.geteuid():
    sys.dont_write_bytecode = True
