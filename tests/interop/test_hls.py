"""ffmpeg plays a stream that ffmpeg has packaged, by the manual's recipe."""

import sys

from bench.rig import HTTP_PORT, output

from .recipes import start_recipe
from .visitors import Visitor

FFMPEG = ["ffmpeg", "-nostdin", "-loglevel", "error"]


def test_every_frame_arrives_also_while_the_first_packager_is_down(rig):
    source = ["-f", "lavfi", "-i", "testsrc=duration=30:size=160x120:rate=10", "-g", "10"]
    output(*FFMPEG, *source, "-hls_time", "1", "-hls_list_size", "0", "show.m3u8", cwd=rig.folder)
    ips = ["127.81.0.5", "127.81.0.6"]
    packagers = [rig.start([sys.executable, "-m", "http.server", "-b", ip, "18080"], ip, 18080) for ip in ips]
    _, edges = start_recipe(rig, "HLS", {"10.0.0.5:8080": f"{ips[0]}:18080", "10.0.0.6:8080": f"{ips[1]}:18080"})

    def frames(playlist):
        return output(*FFMPEG, "-i", playlist, "-f", "framecrc", "-", cwd=rig.folder, env={"no_proxy": "*"})

    expected = frames("show.m3u8")
    assert expected.count("\n") > 300
    for edge in edges:
        assert frames(f"http://{edge}:{HTTP_PORT}/show.m3u8") == expected
        packagers[0].stop()
    logs = "".join((rig.folder / f"{ip}-18080.log").read_text() for ip in ips)
    assert logs.count(".ts HTTP") == len(list(rig.folder.glob("*.ts")))

    playlist = Visitor(rig, edges, "--compressed").get("/show.m3u8")
    assert playlist.text == (rig.folder / "show.m3u8").read_text()
    assert playlist.headers["content-encoding"] == "br" and playlist.headers["access-control-allow-origin"] == "*"
