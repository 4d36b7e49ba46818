"""When the package was first imported.

The disk cache stands for the loaded code by a digest of the source files. A file that is newer
than this moment may not be the one that was loaded.
"""

import time

IMPORTED_AT = time.time()
