import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { detachOnCleanup, makeDisk, onCleanup, scratch, visible } from '../support/disk.js';
import { codeBlocks } from '../support/docs.js';
import { subvolume } from '../support/pasts.js';
import { arrivedDaysAgo } from '../support/server/nas.js';
import { webhookServer } from '../support/servers.js';
import { makeImage } from '../support/setups.js';
import { BIN, bash, command, sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';

const CLIENTS = ['laptop', 'desktop', 'pi'];

test('the commands of server.md lead from an empty disk to three clients, an off-site copy and an alert', async () => {
  const [files, pool, offsite] = [scratch(), makeDisk().path, makeDisk().path];
  const [server, hook] = [await startSshd(scratch(), onCleanup), await webhookServer()];
  const [backups, config, units] = [`${files}/backups`, `${files}/etc/config.toml`, `${files}/units`];
  const places = {
    'ssh://root@nas/backups': server.url(backups),
    'https://example.org/hooks/backup': `http://${hook.host}`,
    '/root/.ssh/authorized_keys': `${server.directory}/authorized`,
    '/root/keys': files,
    '/dev/sdX': makeImage('2G'),
    '/etc/snapferry': `${files}/etc`,
    '/mnt/offsite': offsite,
    '/mnt/pool/home': `${pool}/restored`,
    '/backups': backups,
    '/home': `${pool}/CLIENT`,
  };
  const pattern = new RegExp(Object.keys(places).join('|'), 'g');
  const ours = command`case "$*" in
    install*) ${BIN} "$@" -c ${config} --unit-dir ${units} ;;
    *ssh://*) ${BIN} "$@" -p home- ${server.flags.slice(2)} --ssh-key ${files}/$client ;;
    *) ${BIN} "$@" ;; esac`;
  detachOnCleanup(backups);
  for (const client of CLIENTS) {
    subvolume(`${pool}/${client}`);
    sh`echo ${client} > ${pool}/${client}/name; ssh-keygen -q -t ed25519 -N '' -f ${files}/${client}`;
  }
  for (const block of codeBlocks('docs/server.md', 'sh')) {
    const code = block.replace(pattern, (found) => places[found]);
    for (const client of code.includes('CLIENT') ? CLIENTS : ['laptop']) {
      const script = `snapferry() { ${ours}; }\n${code.includes('CLIENT') ? code.replace(/CLIENT|laptop/g, client) : code}`;
      const { status, stderr } = await bash`client=${client}; eval ${script}`;
      expect(status, `${code}\n${stderr}`).toBe(0);
    }
  }
  expect([visible(offsite), sh`cat ${pool}/restored/name`]).toEqual([[...CLIENTS].sort(), 'laptop']);

  const argumentsOf = (unit: string): string[] =>
    /^ExecStart=\S+ \S+ (.*)/m.exec(readFileSync(`${units}/${unit}.service`, 'utf8'))[1].split(' ');
  for (const unit of ['snapferry', 'snapferry-verify', 'snapferry-status']) await succeed(argumentsOf(unit));
  expect(hook.requests).toEqual([]);
  arrivedDaysAgo(`${backups}/pi`, visible(`${backups}/pi`)[0], 2);
  expect((await json(argumentsOf('snapferry-status'))).status).toBe(5);
  expect(hook.requests.map(({ body }) => JSON.parse(body).errors)).toEqual([
    [expect.stringContaining(`${backups}/pi`)],
  ]);
});
