import { readdirSync, readFileSync } from 'node:fs';
import { ROOT } from './shell.js';

export const PAGES = [
  'README.md',
  ...readdirSync(`${ROOT}/docs`, { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

export function codeBlocks(path: string, language: string): string[] {
  return [
    ...readFileSync(`${ROOT}/${path}`, 'utf8').matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, 'gms')),
  ].map(([, code]) => code);
}

/** The shell example of a manual page that holds `marker`, with the test's paths in place of the manual's. */
export function docExample(page: string, marker: string, replacements: Record<string, string>): string {
  const example = codeBlocks(page === 'README.md' ? page : `docs/${page}`, 'sh').find((code) => code.includes(marker));
  if (!example) throw new Error(`${page} has no example with ${marker}`);
  const pattern = new RegExp(Object.keys(replacements).join('|').replaceAll('.', '\\.'), 'g');
  return example.replace(pattern, (found) => replacements[found]);
}
