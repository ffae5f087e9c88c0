// A small HLS player on Media Source Extensions, which picks each segment's rendition by throughput.

import { parseMaster, parsePlaylist } from './hls.js';

/** @typedef {{ bytes: ArrayBuffer, cacheStatus: string, milliseconds: number }} Fetched */
/** @typedef {{ number: number, rendition: string, fetched: Fetched, throughput: number }} Segment */

/** Seconds of video to hold ahead of the picture. Little, so that a change of link shows soon. */
const BUFFER_SECONDS = 8;
/** The share of the measured throughput that a rendition may need. */
const HEADROOM = 0.8;
/** How many segments behind the newest a live stream starts. */
const LIVE_DELAY = 3;

/**
 * @param {number} milliseconds
 * @returns {Promise<void>}
 */
export function pause(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}

/**
 * @param {EventTarget} target
 * @param {string} event
 * @returns {Promise<unknown>}
 */
function once(target, event) {
  return new Promise((resolve) => target.addEventListener(event, resolve, { once: true }));
}

export class Player {
  #video;
  #get;
  #onSegment;
  #signal;
  /** Bits a second. */
  #throughput = 0;
  /** @type {Map<string, import('./hls.js').Playlist>} */
  #playlists = new Map();

  /**
   * @param {HTMLVideoElement} video
   * @param {(path: string) => Promise<Fetched>} get
   * @param {(segment: Segment) => void} onSegment
   * @param {AbortSignal} signal ends the playing
   */
  constructor(video, get, onSegment, signal) {
    this.#video = video;
    this.#get = get;
    this.#onSegment = onSegment;
    this.#signal = signal;
  }

  /**
   * @param {string} masterPath
   * @returns {Promise<void>} settles only on an error or an abort
   */
  async play(masterPath) {
    const renditions = parseMaster(await this.#text(masterPath), masterPath);
    const start = await this.#playlist(renditions[0].path, 0);
    this.#signal.throwIfAborted();
    const video = this.#video;
    const source = new MediaSource();
    video.src = URL.createObjectURL(source);
    await once(source, 'sourceopen');
    URL.revokeObjectURL(video.src);
    const buffer = source.addSourceBuffer(`video/mp4; codecs="${renditions[0].codecs}"`);
    const { seconds, ended } = start;
    source.duration = ended ? start.segments.length * seconds : Infinity;
    if (!ended) video.currentTime = (start.first + start.segments.length - LIVE_DELAY) * seconds;
    video.play().catch(() => {}); // If the browser forbids it, the viewer presses play.

    let init = '';
    for (;;) {
      this.#signal.throwIfAborted();
      const ahead = this.#bufferedUntil(buffer);
      const number = Math.floor(ahead / seconds + 0.01);
      const rendition = renditions.findLast((it) => it.bandwidth < this.#throughput * HEADROOM) ?? renditions[0];
      const playlist = ahead - video.currentTime < BUFFER_SECONDS ? await this.#playlist(rendition.path, number) : null;
      const path = playlist?.segments[number - playlist.first];
      if (playlist && number < playlist.first) {
        // After a long pause the live stream has moved on.
        video.currentTime = (playlist.first + playlist.segments.length - LIVE_DELAY) * seconds;
      } else if (playlist && path) {
        if (init !== playlist.init) await this.#append(buffer, (await this.#get(playlist.init)).bytes);
        init = playlist.init;
        const fetched = await this.#get(path);
        await this.#append(buffer, fetched.bytes);
        this.#measure(fetched);
        this.#onSegment({ number, rendition: rendition.name, fetched, throughput: this.#throughput });
      } else {
        if (playlist?.ended && source.readyState === 'open') source.endOfStream();
        await pause(playlist && !ended ? 500 : 100);
      }
    }
  }

  /**
   * @param {SourceBuffer} buffer
   * @returns {number} the time up to which the picture can run on from where it is
   */
  #bufferedUntil({ buffered }) {
    const now = this.#video.currentTime;
    for (let i = 0; i < buffered.length; i++) {
      if (buffered.start(i) <= now + 0.05 && now <= buffered.end(i)) return buffered.end(i);
    }
    return now;
  }

  /**
   * A drop is believed at once, and a rise only half.
   * @param {Fetched} fetched
   */
  #measure({ bytes, milliseconds }) {
    const sample = (bytes.byteLength * 8000) / Math.max(milliseconds, 1);
    this.#throughput = sample < this.#throughput ? sample : (sample + this.#throughput) / 2;
  }

  /**
   * @param {string} path
   * @param {number} number the segment that is wanted; a live playlist that lacks it is fetched again
   * @returns {Promise<import('./hls.js').Playlist>}
   */
  async #playlist(path, number) {
    const known = this.#playlists.get(path);
    if (known && (known.ended || number < known.first + known.segments.length)) return known;
    const playlist = parsePlaylist(await this.#text(path), path);
    this.#playlists.set(path, playlist);
    return playlist;
  }

  /**
   * @param {string} path
   * @returns {Promise<string>}
   */
  async #text(path) {
    return new TextDecoder().decode((await this.#get(path)).bytes);
  }

  /**
   * @param {SourceBuffer} buffer
   * @param {ArrayBuffer} bytes
   */
  async #append(buffer, bytes) {
    this.#signal.throwIfAborted();
    buffer.appendBuffer(bytes);
    await once(buffer, 'updateend');
  }
}
