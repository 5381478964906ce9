const CUT = '…';
const LONGEST_LINE_BYTES = 600;

type Escape = (text: string) => string;

/** As many of the characters as have room, each escaped by itself so that no escape is cut in two. */
function take(characters: readonly string[], room: number, escaped: Escape): string[] {
  const taken: string[] = [];
  let left = room;
  for (const character of characters) {
    left -= Buffer.byteLength(escaped(character));
    if (left < 0) break;
    taken.push(escaped(character));
  }
  return taken;
}

/** The middle goes, since an error begins with its path and ends with its cause. */
function fitLine(line: string, room: number, escaped: Escape): string {
  if (Buffer.byteLength(escaped(line)) <= room) return escaped(line);
  const half = (room - Buffer.byteLength(CUT)) / 2;
  const characters = [...line];
  return [...take(characters, half, escaped), CUT, ...take(characters.reverse(), half, escaped).reverse()].join('');
}

/** The text, escaped, in at most `room` bytes of UTF-8. That also holds a limit that counts characters. */
export function fitText(text: string, room: number, escaped: Escape = (same) => same): string {
  if (Buffer.byteLength(escaped(text)) <= room) return escaped(text);
  const lines = text.split('\n');
  const rest = (count: number): string => `${CUT} and ${count} more ${count === 1 ? 'line' : 'lines'}`;
  const shown: string[] = [];
  let left = room - Buffer.byteLength(rest(lines.length));
  for (const line of lines) {
    const fitted = fitLine(line, Math.min(LONGEST_LINE_BYTES, room / 2), escaped);
    left -= Buffer.byteLength(fitted) + 1;
    if (left < 0) return [...shown, rest(lines.length - shown.length)].join('\n');
    shown.push(fitted);
  }
  return shown.join('\n');
}
