// Reads the two kinds of HLS playlist, as far as the demo's own use them.

/** @typedef {{ name: string, bandwidth: number, codecs: string, path: string }} Rendition */
/** @typedef {{ first: number, seconds: number, init: string, segments: string[], ended: boolean }} Playlist */

/**
 * @param {string} reference
 * @param {string} base the path of the playlist that holds it
 * @returns {string}
 */
function resolve(reference, base) {
  return new URL(reference, new URL(base, location.href)).pathname;
}

/**
 * @param {string} text
 * @param {RegExp} pattern with one group
 * @returns {string}
 */
function field(text, pattern) {
  const value = pattern.exec(text)?.[1];
  if (value === undefined) throw new Error(`the playlist lacks ${pattern.source}`);
  return value;
}

/**
 * @param {string} text
 * @param {string} path
 * @returns {Rendition[]} the least demanding first
 */
export function parseMaster(text, path) {
  const renditions = [...text.matchAll(/#EXT-X-STREAM-INF:(.*)\n(.*)/g)].map(([, attributes, reference]) => ({
    name: `${field(attributes, /RESOLUTION=\d+x(\d+)/)}p`,
    bandwidth: Number(field(attributes, /BANDWIDTH=(\d+)/)),
    codecs: field(attributes, /CODECS="(.*?)"/),
    path: resolve(reference, path),
  }));
  return renditions.sort((a, b) => a.bandwidth - b.bandwidth);
}

/**
 * @param {string} text
 * @param {string} path
 * @returns {Playlist}
 */
export function parsePlaylist(text, path) {
  return {
    first: Number(field(text, /#EXT-X-MEDIA-SEQUENCE:(\d+)/)),
    seconds: Number(field(text, /#EXT-X-TARGETDURATION:(\d+)/)),
    init: resolve(field(text, /#EXT-X-MAP:URI="(.*?)"/), path),
    segments: text.split('\n').filter((line) => line && !line.startsWith('#')).map((line) => resolve(line, path)),
    ended: text.includes('#EXT-X-ENDLIST'),
  };
}
