"""A cable between two new tap devices that holds each frame back, for kernels without netem.

Usage: delay.py TAP TAP FILE, where FILE has the milliseconds for one way and may be replaced at any time.
"""

import collections
import contextlib
import fcntl
import os
import select
import struct
import sys
import time
from pathlib import Path

TUNSETIFF, TAP_WITHOUT_HEADER = 0x400454CA, 0x1002


def tap(name):
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), TAP_WITHOUT_HEADER))
    return device


ends, held = [tap(name) for name in sys.argv[1:3]], collections.deque()
print("ready", flush=True)
while True:
    for end in select.select(ends, [], [], max(0, held[0][0] - time.monotonic()) if held else None)[0]:
        due = time.monotonic() + float(Path(sys.argv[3]).read_text()) / 1000
        held.append((due, ends[1 - ends.index(end)], os.read(end, 65536)))
    while held and held[0][0] <= time.monotonic():
        # The other end may not be up yet.
        with contextlib.suppress(OSError):
            os.write(*held.popleft()[1:])
