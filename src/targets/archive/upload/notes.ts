import { cached } from '../../../base/collections.js';

// An upload in place leaves notes in the private folder. None is ever written twice, since a key may only be able to add.

const NOTE_FILE = /^(.+)\.upload-v1_([\da-f]{8})_(\d+|done)\.json$/;

/** 0 comes before the first part, and N after the Nth. `done` says that the others could not be deleted. */
export const noteFile = (stem: string, series: string, step: number | 'done'): string =>
  `${stem}.upload-v1_${series}_${step}.json`;

export interface NotedUpload {
  stem: string;
  series: string;
  notes: string[];
  isDone: boolean;
}

/** From the names in the private folder. */
export function notedUploads(files: Iterable<string>): NotedUpload[] {
  const uploads = new Map<string, NotedUpload>();
  for (const file of files) {
    const [, stem, series = '', step] = NOTE_FILE.exec(file) ?? [];
    if (stem === undefined) continue;
    const upload = cached(uploads, stem, () => ({ stem, series, notes: [], isDone: false }));
    upload.notes.push(file);
    upload.isDone ||= step === 'done';
  }
  return [...uploads.values()];
}
