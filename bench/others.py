"""The servers that ringcdn is measured against, each set up as its own manual advises for speed."""

import os
import resource
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from .rig import DNS_PORT, HTTP_PORT, HTTPS_PORT, MIB, ROOT, Rig, Server

DEBIAN_13 = ROOT / "target/trixie"
_PASS = 'proxy_pass http://next; proxy_http_version 1.1; proxy_set_header Connection "";'


def _folder(rig: Rig) -> Path:
    folder = Path(tempfile.mkdtemp(dir=rig.folder))
    folder.chmod(0o777)
    return folder


def from_debian_13(program: str) -> list[str]:
    """The command for one of its programs, which have HTTP/3 and post-quantum key exchange."""
    if not (DEBIAN_13 / program).exists():
        packages = "nginx-light,curl,nghttp2-client"
        sys.exit(f"This needs: debootstrap --variant=minbase --include={packages} trixie {DEBIAN_13}")
    loader = next(DEBIAN_13.glob("usr/lib/*-linux-gnu/ld-linux*"))
    return [str(loader), "--library-path", str(loader.parent), str(DEBIAN_13 / program)]


def nginx(
    rig: Rig, ip: str, cpu: int | None, http: str, server: str, files: int = 1, program: Sequence[str] = ("nginx",)
) -> Server:
    """Its cache of open files is on if it can hold `files`. One that cannot would only cost time."""
    folder = _folder(rig)
    temp_paths = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    room = max(1000, min(most - 8192, 200_000))
    open_files = f"max={room} inactive=1d" if files <= room else "off"
    (folder / "nginx.conf").write_text(f"""
        daemon off; worker_processes 1; worker_rlimit_nofile {most}; pid pid; error_log stderr;
        events {{ worker_connections 4096; }}
        http {{
            {temp_paths}
            access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000;
            open_file_cache {open_files};
            {http}
            server {{ listen {ip}:{HTTP_PORT}; {server} }}
        }}""")
    return rig.start([*program, "-e", "stderr", "-p", str(folder), "-c", "nginx.conf"], ip, HTTP_PORT, cpu)


def origin(
    rig: Rig,
    files: dict[str, int],
    cpu: int | None = None,
    log: Path | None = None,
    headers: str = "",
    cache_control: str = "max-age=86400",
) -> Server:
    """Serves random bytes. `/<name>` and every `/<name>/...` are the file of that name."""
    root = _folder(rig)
    for name, length in files.items():
        with (root / name).open("wb") as file:
            for start in range(0, length, MIB):
                file.write(os.urandom(min(MIB, length - start)))
    os.sync()
    server = f"root {root}; rewrite ^(/[^/]+)/ $1 break; add_header Cache-Control {cache_control}; {headers}"
    return nginx(rig, "127.81.0.1", cpu, "", server + (f"access_log {log};" if log else ""))


def _next(upstream: Server) -> str:
    return f"upstream next {{ server {upstream.ip}:{HTTP_PORT}; keepalive 128; keepalive_requests 100000000; }}"


def nginx_proxy(rig: Rig, ip: str, upstream: Server, cpu: int) -> Server:
    """It stores nothing, like the balancer in front of a row of caches."""
    return nginx(rig, ip, cpu, _next(upstream), f"location / {{ {_PASS} }}")


def nginx_cache(
    rig: Rig,
    ip: str,
    upstream: Server,
    cpu: int,
    sliced: bool = False,
    size: str = "20g",
    tls: Path | None = None,
    files: int = 1,
    has_http3: bool = False,
) -> Server:
    """`tls` is the folder of cert.pem and key.pem, and `files` how many objects it is going to serve."""
    http = f"""
        proxy_cache_path cache levels=1:2 keys_zone=cache:128m max_size={size} inactive=1d use_temp_path=off
            manager_files=10000 manager_sleep=10ms;
        {_next(upstream)}"""
    slicing = """
        slice 1m; proxy_cache_key $uri$slice_range; proxy_set_header Range $slice_range;
        proxy_buffer_size 64k; proxy_buffers 16 64k; proxy_temp_file_write_size 256k;"""
    location = f"location / {{ {_PASS} proxy_cache cache; proxy_cache_lock on; {slicing * sliced} }}"
    https = f"""listen {ip}:{HTTPS_PORT} ssl http2; ssl_protocols TLSv1.3;
        ssl_certificate {tls}/cert.pem; ssl_certificate_key {tls}/key.pem;"""
    if has_http3:
        https += f"listen {ip}:{HTTPS_PORT} quic reuseport; quic_gso on; http3_stream_buffer_size 2m;"
        return nginx(rig, ip, cpu, http, location + https, files, from_debian_13("usr/sbin/nginx"))
    return nginx(rig, ip, cpu, http, location + https * bool(tls), files)


def varnish(rig: Rig, ip: str, upstream: Server, cpu: int) -> Server:
    """With no varnishncsa running it writes no access log. Its log in shared memory is masked too."""
    folder = _folder(rig)
    tags = ["ReqHeader", "RespHeader", "ReqUnset", "RespUnset", "VCL_call", "VCL_return", "Timestamp"]
    command = ["varnishd", "-F", "-j", "none", "-n", str(folder), "-T", "none", "-s", "malloc,512m"]
    command += ["-a", f"{ip}:{HTTP_PORT}", "-b", f"{upstream.ip}:{HTTP_PORT}", "-p", "thread_pools=1"]
    command += ["-p", "vsl_mask=" + ",".join(f"-{tag}" for tag in tags)]
    return rig.start(command, ip, HTTP_PORT, cpu)


def gdnsd(rig: Rig, ip: str, networks: dict[str, list[str]], addresses: dict[str, list[str]], cpu: int) -> Server:
    """With its geoip plugin, which sends the `networks` of each region to its `addresses`."""
    folder = _folder(rig)
    nets = "\n".join(f"{network} => {region}" for region, listed in networks.items() for network in listed)
    regions = "\n".join(f"{region} => [ {', '.join(listed)} ]" for region, listed in addresses.items())
    (folder / "config").write_text(f"""
        options => {{ listen => {ip}:{DNS_PORT}, udp_threads => 1, tcp_threads => 1
            run_dir => {folder}/run, state_dir => {folder}/state }}
        plugins => {{ geoip => {{
            maps => {{ world => {{ datacenters => [ {", ".join(addresses)} ], nets => {{ {nets} }} }} }}
            resources => {{ www => {{ map => world, dcmap => {{ {regions} }} }} }} }} }}""")
    (folder / "zones").mkdir()
    zone = f"@ SOA ns hostmaster 1 7200 1800 1209600 20\n@ NS ns\nns A {ip}\nwww 20 DYNA geoip!www\n"
    (folder / "zones/cdn.test").write_text(zone)
    return rig.start(["gdnsd", "-c", str(folder), "start"], ip, DNS_PORT, cpu)
