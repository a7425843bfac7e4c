// Values as people say them, rewritten as the service reads them.

/** "36°5" is 36.5 and "1L5" is 1.5 L. "2," is on its way to "2,4", and counts as 2. */
export const plainEntry = (text) => text.trim()
  .replace(/^(\d+)\s*[°º˚]\s*(\d+)\s*°?/, "$1.$2 ")
  .replace(/^(\d+)\s*l\s*(\d+)$/i, (_, litres, rest) => `${Number(`${litres}.${rest}`)} L`)
  .replace(/^([-+−]?\d+)[.,]$|^([\d.,]+)\s*[°º˚]$/, "$1$2")
  .trim();

// The second half is absent while it is being typed, and "P" or "?" when the pressure was only palpated.
const PAIR = /^([\d.,]+)\s*(?:\/|over|sur)\s*(?:([\d.,]+)\s*([cm]m\s?hg)?|p[a-zé]*|[-?])?$/i;

/** Returns the two entries in a pressure such as "70/40" or "12 sur 8", or null for any other text. */
export function splitPair(text) {
  const [, first, second, unit = ""] = PAIR.exec(text.trim()) ?? [];
  return first ? [first, second].map((half) => (half ? `${plainEntry(half)} ${unit}`.trim() : "")) : null;
}
