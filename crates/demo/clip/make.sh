#!/usr/bin/env bash
# Makes the demo's clip: 20 seconds in three renditions, each a fragmented MP4 with a fragment for
# every 2 seconds. The demo origin loops them into its streams and its plain MP4, and counts on
# 25 frames a second, no B-frames and no sound. Needs ffmpeg with libx264, and DejaVu Sans.
set -euo pipefail
cd "$(dirname "$0")"

# Three dots go round a ring once in 20 seconds, so the loop has no seam.
ring="geq=r=94:g=234:b=212:a='150*clip(4-abs(hypot(X-360,Y-360)-270),0,1)'"
dot="geq=r=251:g=191:b=36:a='255*clip(26-hypot(X-28,Y-28),0,1)'"
orbit() { echo "overlay=x='612+270*sin(2*PI*(t/20+$1))':y='332-270*cos(2*PI*(t/20+$1))'"; }
text="drawtext=font=DejaVu Sans:fontcolor=white:x=(w-tw)/2"

for rendition in 180:90 360:260 720:700; do
    height=${rendition%:*} kbps=${rendition#*:}
    ffmpeg -hide_banner -loglevel error -y -filter_complex "
        color=0x0f172a:s=1280x720:r=25:d=20[night];
        life=s=160x90:r=25:seed=7:ratio=0.12:life_color=0x1e3a5f:death_color=black:mold=0,scale=1280:720:flags=neighbor,format=gbrp[cells];
        [night]format=gbrp[dark];[dark][cells]blend=all_mode=lighten:shortest=1[sky];
        color=s=720x720:r=25:d=0.04,format=rgba,${ring}[ring];
        color=s=56x56:r=25:d=0.04,format=rgba,$dot,split=3[a][b][c];
        [sky][ring]overlay=280:0[0s];[0s][a]$(orbit 0)[1s];[1s][b]$(orbit 1/3)[2s];[2s][c]$(orbit 2/3),
        $text:y=270:fontsize=104:text=ringcdn,$text:y=410:fontsize=56:text=${height}p,
        scale=-2:$height,format=yuv420p" \
        -t 20 -c:v libx264 -preset veryslow -profile:v main -level 3.1 -bf 0 -g 50 -keyint_min 50 -sc_threshold 0 \
        -b:v "${kbps}k" -maxrate "${kbps}k" -bufsize "${kbps}k" -video_track_timescale 25000 \
        -movflags empty_moov+frag_keyframe+default_base_moof+skip_trailer -map_metadata -1 -fflags +bitexact \
        "${height}p.mp4"
done
