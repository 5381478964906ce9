import { usageError } from './errors.js';
import { quote } from './text.js';

export const KIB = 1024;
export const MIB = 1024 * KIB;
export const GIB = 1024 * MIB;

const PREFIXES = 'KMGTP';

export function formatBytes(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(Math.abs(bytes), 1)) / 10), PREFIXES.length);
  return power === 0 ? `${Math.round(bytes)} B` : `${(bytes / KIB ** power).toFixed(2)} ${PREFIXES[power - 1]}iB`;
}

export function formatSeconds(seconds: number): string {
  if (seconds < 59.95) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  const minutes = Math.floor(Math.round(seconds) / 60);
  if (minutes < 60) return `${minutes} min ${Math.round(seconds) % 60} s`;
  const hours = Math.floor(minutes / 60);
  return hours < 48 ? `${hours} h ${minutes % 60} min` : `${Math.floor(hours / 24)} d ${hours % 24} h`;
}

/** Sizes and rates such as 500K, 30M, 1.5GiB or 10MB/s. Every prefix is binary. */
export function parseSize(text: string): number {
  const match = /^(\d+(?:\.\d+)?)\s*([KMGTP]?)(?:i?B)?(?:\/s)?$/i.exec(text.trim());
  const power = match?.[2] ? PREFIXES.indexOf(match[2].toUpperCase()) + 1 : 0;
  const bytes = Math.ceil(Number(match?.[1]) * KIB ** power);
  if (!Number.isSafeInteger(bytes)) throw usageError(`${quote(text)} is not a size such as 500K, 30M or 2G`);
  return bytes;
}

const SECONDS = { s: 1, m: 60, h: 3600, d: 86_400, w: 604_800 } as const;

/** Months and years follow the calendar, so they stay apart from seconds. */
export interface Duration {
  seconds: number;
  months: number;
}

export function parseDuration(text: string): Duration {
  const match = /^(\d{1,9})\s*([smhdwMy])$/.exec(text.trim() === '0' ? '0s' : text.trim());
  if (!match) {
    throw usageError(`${quote(text)} is not a duration such as 90m, 36h, 7d, 2w, 6M or 1y (m is minutes, M is months)`);
  }
  const amount = Number(match[1]);
  const unit = match[2] as keyof typeof SECONDS | 'M' | 'y';
  if (unit === 'M' || unit === 'y') return { seconds: 0, months: unit === 'y' ? amount * 12 : amount };
  return { seconds: amount * SECONDS[unit], months: 0 };
}

/** As `parseDuration` reads it, in the largest unit that fits. */
export function durationText({ seconds, months }: Duration): string {
  if (months > 0) return months % 12 === 0 ? `${months / 12}y` : `${months}M`;
  const [unit, size] = Object.entries(SECONDS).findLast(([, each]) => seconds % each === 0) ?? ['s', 1];
  return `${seconds / size}${unit}`;
}

/** The moment that lies `duration` before `now`; both are in milliseconds. */
export function before(now: number, duration: Duration): number {
  const date = new Date(now);
  if (duration.months > 0) {
    const day = date.getDate();
    date.setMonth(date.getMonth() - duration.months);
    // One month before 31 March is the end of February, not early March.
    if (date.getDate() !== day) date.setDate(0);
  }
  const time = date.getTime() - duration.seconds * 1000;
  return Number.isNaN(time) ? Number.NEGATIVE_INFINITY : time;
}

export const iso = (time: number): string => new Date(time).toISOString();
