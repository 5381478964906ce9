import { mkdtempSync, readFileSync, rmdirSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { afterAll, expect, test } from 'vitest';
import { ROOT, start } from '../support/shell.js';
import { freePort } from '../support/sshd.js';
import { TROUBLES, type Trouble } from './troubles.js';

const NAME = /home-\d{8}-\d{6}(_\d+)?/g;
const PART = '-- next part --';

// Each laptop mounts memory of its own here.
const work = mkdtempSync(`${tmpdir()}/snapferry-laptop-`);
afterAll(() => rmdirSync(work));

const blocks = (text: string, language: string): string[] =>
  [...text.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, 'gms'))].map(([, code]) => code);

const ENTRIES = readFileSync(`${ROOT}/docs/troubleshooting.md`, 'utf8')
  .split(/^### /m)
  .slice(1)
  .map((text) => ({ heading: text.split('\n')[0], messages: blocks(text, 'text'), remedies: blocks(text, 'sh') }));

/** Without line breaks, and without what differs from run to run. */
const general = (text: string): string =>
  text
    .replace(NAME, 'NAME')
    .replace(/[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}/g, 'UUID')
    .replace(/[\d.]+ [KMGT]iB/g, 'SIZE')
    .replace(/\s+/g, ' ')
    .trim();

/** On the page, "..." stands for text that is left out. */
const patternOf = (message: string): RegExp =>
  new RegExp(
    general(message)
      .split(/ ?\.\.\. ?/)
      .map((piece) => piece.replace(/[^\w ]/g, '\\$&'))
      .join('.*'),
  );

async function playThrough(trouble: Trouble, remedy: string, mended: string) {
  const script = `. "$project/test/manual/troubled-laptop.sh" >&2
    { ${trouble.before ?? ':'}
    } >&2
    status=0; ${trouble.command ?? 'snapferry /home /mnt/backup'} 2>&1 || status=$?
    echo "${PART}$status${PART}"
    ${trouble.byHand ?? ''}
    set +e; (set -e; ${mended}) >&2; echo "$?${PART}"
    (set -e; ${remedy.replace(NAME, '$name')}) > /root/mending 2>&1; echo "$?${PART}"
    cat /root/mending; set -e; { ${mended}; } >&2`;
  const namespaces = ['--mount', '--uts', '--pid', '--mount-proc', '--kill-child'];
  const env = { work, project: ROOT, node: process.execPath, port: await freePort() };
  const options = { env, timeout: 170_000, killSignal: 'SIGKILL' };
  const { status, stdout, stderr } = await start('unshare', [...namespaces, 'bash', '-c', script], options).finished;
  const [said, saidWith, checkBefore, remedyStatus, remedySaid] = stdout.split(PART);
  return { said, saidWith, checkBefore, remedyStatus, remedySaid, checkAfter: status, log: stdout + stderr };
}

test('each entry of troubleshooting.md has a situation, one message, and a check for each remedy', () => {
  expect(ENTRIES.map(({ heading, messages, remedies }) => [heading, messages.length, remedies.length])).toEqual(
    Object.entries(TROUBLES).map(([heading, { mended }]) => [heading, 1, mended?.length ?? 1]),
  );
});

test.concurrent.each(
  ENTRIES.flatMap(({ heading, messages, remedies }) =>
    remedies.map((remedy, index) => [heading, index + 1, messages[0], remedy] as const),
  ),
)('"%s" is printed as the page has it, and remedy %i ends it', async (heading, number, message, remedy) => {
  const trouble = TROUBLES[heading];
  const played = await playThrough(trouble, remedy, trouble.mended?.[number - 1] ?? 'is_current');
  expect(general(message)).toContain(heading);
  expect(general(played.said), played.log).toMatch(patternOf(message));
  expect(Number(played.saidWith), played.log).toBe(trouble.status);
  expect(Number(played.checkBefore), 'the check passes without the remedy').toBeGreaterThan(0);
  expect([Number(played.remedyStatus), played.checkAfter], played.log).toEqual([0, 0]);
  expect(general(played.remedySaid)).not.toMatch(patternOf(message));
});
