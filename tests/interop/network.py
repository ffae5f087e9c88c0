"""Hosts in network namespaces, on switches that can be cut apart. It needs root."""

import contextlib
import json
import os
import secrets
import signal
import subprocess
import sys
from pathlib import Path

from bench.rig import ROOT, output, until


class Network:
    """Everything is made inside namespaces of its own, so the machine's network is never touched."""

    def __init__(self, rig):
        self.rig, self.prefix, self.namespaces, self.processes = rig, f"ringcdn-{secrets.token_hex(3)}-", [], []

    def __enter__(self):
        self._add_namespace("switches")
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()
        for name in self.namespaces:
            # What those have started in turn.
            for pid in output("ip", "netns", "pids", name).split():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(int(pid), signal.SIGKILL)
            output("ip", "netns", "delete", name)

    def _add_namespace(self, name):
        output("ip", "netns", "add", self.prefix + name)
        self.namespaces.append(self.prefix + name)
        self.ip(name, "link set lo up")

    def ip(self, host, command):
        return output("ip", "-n", self.prefix + host, *command.split())

    def add_switch(self, name):
        self.ip("switches", f"link add name {name} up type bridge mcast_snooping 0")

    def add_trunk(self, name, one, other):
        self.ip("switches", f"link add name {name} type veth peer name {name}-end")
        self.ip("switches", f"link set dev {name} master {one} up")
        self.ip("switches", f"link set dev {name}-end master {other} up")

    def add_slow_trunk(self, name, one, other, milliseconds):
        self.set_delay(name, milliseconds)
        cable = [sys.executable, str(ROOT / "tests/interop/delay.py"), name, f"{name}-end", f"{name}.delay"]
        self.start("switches", *cable, ready="ready")
        self.ip("switches", f"link set dev {name} master {one} up")
        self.ip("switches", f"link set dev {name}-end master {other} up")

    def set_delay(self, trunk, milliseconds):
        """For each way."""
        (self.rig.folder / "new.delay").write_text(str(milliseconds))
        (self.rig.folder / "new.delay").replace(self.rig.folder / f"{trunk}.delay")

    def serve_folder(self, host, port):
        origin = "import http.server as h, socket, socketserver as s; s.TCPServer.address_family = socket.AF_INET6; "
        origin += f"server = s.ThreadingTCPServer(('::', {port}), h.SimpleHTTPRequestHandler); "
        origin += "print('ready', flush=True); server.serve_forever()"
        self.start(host, sys.executable, "-c", origin, ready="ready")

    def add_host(self, name, switch, *addresses):
        """Its cable has its name."""
        self._add_namespace(name)
        self.ip("switches", f"link add name {name} type veth peer name eth0 netns {self.prefix}{name}")
        self.ip("switches", f"link set dev {name} master {switch} up")
        for address in addresses:
            self.ip(name, f"address add {address} dev eth0{' nodad' * (':' in address)}")
        self.ip(name, "link set eth0 up")

    def set_cable(self, name, is_in):
        self.ip("switches", f"link set dev {name} {'up' if is_in else 'down'}")

    def filter(self, host, *rules, hook="input"):
        """Replaces the host's firewall with these rules of nftables."""
        chain = f"chain rules {{ type filter hook {hook} priority 0; {''.join(f'{rule}; ' for rule in rules)}}}"
        self.nft(host, f"flush ruleset; table inet firewall {{ {chain}; }}")

    def nft(self, host, commands):
        output("ip", "netns", "exec", self.prefix + host, "nft", commands)

    def addresses(self, host):
        (interface,) = json.loads(self.ip(host, "-json address show dev eth0"))
        return {address["local"] for address in interface["addr_info"]}

    def users(self, host, program):
        """The ids under which `program` runs on `host`."""
        processes = (Path("/proc", pid) for pid in output("ip", "netns", "pids", self.prefix + host).split())
        states = ((process / "status").read_text() for process in processes)
        return {int(it.partition("Uid:")[2].split()[0]) for it in states if it.startswith(f"Name:\t{program}\n")}

    def run(self, host, *command):
        command = ["ip", "netns", "exec", self.prefix + host, *command]
        return subprocess.run(command, capture_output=True, text=True, cwd=self.rig.folder, timeout=120)

    def start(self, host, *command, ready):
        """Returns the process once it has printed `ready`."""
        log = self.rig.folder / f"{host}-{len(self.processes)}.log"
        with log.open("w") as out:
            command = ["ip", "netns", "exec", self.prefix + host, *command]
            process = subprocess.Popen(command, cwd=self.rig.folder, stdout=out, stderr=out)
        self.processes.append(process)
        until(f"{host} is ready", lambda: ready in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
        return process
