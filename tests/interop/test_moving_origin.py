"""An origin whose name moves, as seen through the system's resolver."""

import sys

from bench.rig import Topology, fetch, until


def test_the_name_is_followed_and_the_last_good_address_outlasts_a_failure(rig):
    for n in (1, 2):
        (rig.folder / str(n)).mkdir()
        (rig.folder / str(n) / "who").write_text(str(n))
        command = [sys.executable, "-m", "http.server", "-b", f"127.81.0.{n}", "-d", str(n), "-p", "HTTP/1.1", "18000"]
        rig.start(command, f"127.81.0.{n}", 18000)
    hosts = rig.folder / "hosts"
    hosts.write_text("127.81.0.1 origin.test\n")
    # The core gets a hosts file of its own, and no other way to look a name up.
    (rig.folder / "nsswitch.conf").write_text("hosts: files\n")
    mounts = 'mount --bind hosts /etc/hosts && mount --bind nsswitch.conf /etc/nsswitch.conf && exec "$@"'
    topology = Topology(rig, "origin.test:18000", {"eu": 2, "core": 1}, "bypass = true")
    topology.start("core-1", wrapper=["unshare", "-rm", "sh", "-c", mounts, "sh"])
    url = f"{topology.start('eu-1').url}/who"

    assert fetch(url) == b"1"
    hosts.write_text("127.81.0.2 origin.test\n")
    until("the move is followed", lambda: fetch(url) == b"2")
    hosts.write_text("")
    log = rig.folder / "127.80.2.1-18500.log"
    until("a lookup has failed", lambda: fetch(url) == b"2" and "does not resolve" in log.read_text())
    assert fetch(url) == b"2"
