import { readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer, type Socket } from 'node:net';
import { describe, expect, test } from 'vitest';
import { SILENT } from '../../src/base/context.js';
import { withConnections } from '../../src/hosts/connections.js';
import { DEFAULT_SSH } from '../../src/plan/job.js';
import { json, succeed } from '../support/cli.js';
import { makePair, onCleanup, scratch, snapshot, visible } from '../support/disk.js';
import { volume, writeConfig } from '../support/setups.js';
import { BIN, command, sh } from '../support/shell.js';
import { freePort, startSshd } from '../support/sshd.js';

const sshd = (options = {}) => startSshd(scratch(), onCleanup, options);

/**
 * Leads to a port on loopback, and lets each login take `delayMs` longer. It hangs up on the next `drops` connections,
 * or with `isSilent` says nothing to them.
 */
async function startFlakyLink(to: number) {
  const link = { port: await freePort(), drops: 0, isSilent: false, delayMs: 0, connections: 0 };
  const sockets: Socket[] = [];
  const server = createServer({ noDelay: true }, (client) => {
    link.connections++;
    sockets.push(client.on('error', () => {}));
    if (link.drops-- > 0) return link.isSilent || client.destroy();
    const upstream = connect({ port: to, host: '127.0.0.1', noDelay: true }).on('error', () => {});
    sockets.push(upstream);
    setTimeout(() => client.pipe(upstream).pipe(client), link.delayMs);
  }).listen(link.port, '127.0.0.1');
  onCleanup(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return link;
}

/** A config with so many new volumes on `disk`, each with the target that `urlOf` gives it. */
function configOf(server, disk: string, count: number, urlOf: (index: number) => string, global = '', options = []) {
  const keys = `ssh_key = "${server.directory}/key"\nssh_options = ${JSON.stringify([...server.options, ...options])}`;
  const volumes = Array.from({ length: count }, (_, index) => {
    sh`[ -d ${disk}/v${index} ] || btrfs -q subvolume create ${disk}/v${index}`;
    return volume(`${disk}/v${index}`, [`path = "${urlOf(index)}"\n${keys}`], `snapshot_prefix = "v${index}-"`);
  });
  return ['-c', writeConfig(`[global]\n${global}\n${volumes.join('')}`)];
}

describe.each([
  ['snapferry', true, 'ssh'],
  ['only btrfs-progs', false, 'ssh'],
  ['archives', false, 'raw+ssh'],
])('a far side with %s', (_, serve, scheme) => {
  test('a dropped login is tried again, and without retries it fails one volume only', async () => {
    const { sourceDisk, dest } = makePair();
    const server = await sshd({ serve });
    const link = await startFlakyLink(server.port);
    const url = server.url(dest, link.port).replace('ssh', scheme);
    link.drops = 1;
    const run = await json(
      'run',
      '--retries',
      0,
      configOf(server, sourceDisk.path, 3, () => url, 'parallel_volumes = 3'),
    );
    expect([run.errors.map(({ code }) => code), run.transfers.length]).toEqual([['LINK_LOST'], 2]);
    link.drops = 1;
    const list = await succeed('list', server.flags, url);
    expect([list.locations[0].items.length, list.stderr]).toEqual([2, expect.stringContaining('trying again in 1')]);
  });

  test("many volumes at once, each with its own lock, stay within sshd's defaults", async () => {
    const { sourceDisk, dest } = makePair();
    const server = await sshd({ serve });
    const urlOf = (index: number): string => server.url(dest + index).replace('ssh', scheme);
    const config = configOf(server, sourceDisk.path, 12, urlOf, 'parallel_volumes = 12');
    expect((await succeed('run', config)).transfers.map(({ status }) => status)).toEqual(Array(12).fill('done'));
    const logins = server.logins();
    const { volumes } = await succeed('status', config);
    expect(volumes.map(({ targets }) => targets[0].backup_count)).toEqual(Array(12).fill(1));
    expect(server.logins() - logins).toBe(1);
    expect(server.log()).not.toMatch(/no more sessions|MaxStartups/);
  });
});

test('volumes that each have their own ssh settings do not all log in at once', async () => {
  const { sourceDisk, dest } = makePair();
  const server = await sshd({ serve: false, more: 'MaxStartups 10' });
  const link = Object.assign(await startFlakyLink(server.port), { delayMs: 700 });
  const volumes = Array.from({ length: 12 }, (_, index) => {
    const options = JSON.stringify([...server.options, `ServerAliveInterval=${100 + index}`]);
    const keys = `ssh_key = "${server.directory}/key"\nssh_options = ${options}`;
    sh`btrfs -q subvolume create ${sourceDisk.path}/v${index}`;
    return volume(`${sourceDisk.path}/v${index}`, [`path = "raw+${server.url(dest, link.port)}"\n${keys}`]);
  });
  const status = await succeed('status', '-c', writeConfig(`[global]\nretries = 0\n${volumes.join('')}`));
  expect(status.volumes.map(({ targets }) => targets[0].reachable)).toEqual(Array(12).fill(true));
});

test('a host that is down is waited for once, and one that is silent is soon left alone', async () => {
  const { sourceDisk, dest } = makePair();
  const server = await sshd();
  const link = await startFlakyLink(server.port);
  const url = server.url(dest, link.port);
  link.drops = 100;
  const down = await json(
    'run',
    configOf(server, sourceDisk.path, 6, () => url, 'retries = 1'),
  );
  expect([down.errors.length, down.stderr.match(/trying again/g).length, link.connections]).toEqual([6, 1, 7]);

  Object.assign(link, { isSilent: true, connections: 0 });
  const silent = await json(
    'run',
    configOf(server, sourceDisk.path, 6, () => url, 'retries = 0', ['ConnectTimeout=1']),
  );
  expect([silent.errors.map(({ code }) => code), link.connections]).toEqual([Array(6).fill('LINK_LOST'), 2]);
});

test.each(['ssh', 'raw+ssh'])('a login that is refused is tried once for all volumes with %s', async (scheme) => {
  const { sourceDisk, dest } = makePair();
  const server = await sshd();
  const link = await startFlakyLink(server.port);
  writeFileSync(`${server.directory}/authorized`, '');
  const config = configOf(server, sourceDisk.path, 3, () => server.url(dest, link.port).replace('ssh', scheme));
  const { errors } = await json('run', config);
  expect([errors.map(({ code }) => code), link.connections]).toEqual([Array(3).fill('FORBIDDEN'), 1]);
});

test('what a banner and the rc files say is taken for no error, and hides none', async () => {
  const { home, dest } = makePair();
  const noise = `${scratch()}/noise`;
  const words =
    'root@nas: Permission denied (publickey).\nHost key verification failed.\nInput/output error\nNo space left on device\n';
  writeFileSync(noise, words.repeat(200));
  const server = await sshd({ serve: false, more: `Banner ${noise}` });
  writeFileSync(`${server.directory}/.bashrc`, `cat ${noise} >&2\n`);
  const run = (url: string) => json(server.flags, '--retries', 0, home, url);
  expect((await run(server.url(dest))).transfers).toMatchObject([{ status: 'done' }]);

  for (const [program, url] of [
    ['btrfs', server.url(dest)],
    ['cat', `raw+${server.url(`${dest}-archives`)}`],
  ]) {
    // Only the stream fails: it is what has `receive` for an argument, or none.
    const failing = `#!/bin/sh\ncase "$#$1$2" in 0 | 2receive/*) echo out of order >&2; exit 1;; esac\nexec /usr/bin/${program} "$@"\n`;
    writeFileSync(`${server.directory}/bin/${program}`, failing, { mode: 0o755 });
    expect((await run(url)).error).toMatchObject({
      code: 'COMMAND_FAILED',
      message: expect.stringMatching(/status 1: out of order/),
    });
    sh`rm ${server.directory}/bin/${program}`;
  }

  const lost = `cat ${noise} >&2; echo 'Permission denied (publickey).' >&2; kill $PPID\n`;
  writeFileSync(`${server.directory}/.bashrc`, lost);
  expect((await run(server.url(dest))).error.code).toBe('LINK_LOST');
  writeFileSync(`${server.directory}/authorized`, '');
  expect((await run(server.url(dest))).error).toMatchObject({
    code: 'FORBIDDEN',
    message: expect.not.stringContaining('space'),
  });
});

describe("with snapferry and node outside sudo's secure_path", () => {
  async function setUp(allowed: (bin: string) => string, shell = '/bin/tcsh') {
    const { home, sourceDisk, targetDisk, dest } = makePair();
    const directory = scratch();
    const [bin, disks] = [`${directory}/bin`, [sourceDisk.path, targetDisk.path]];
    const server = await startSshd(directory, onCleanup, { sudo: allowed(bin), disks });
    // These two are mounted, so they are changed in place.
    const edit = (file: string, from: string, to: string) =>
      writeFileSync(file, readFileSync(file, 'utf8').replace(from, to));
    edit(`${directory}/sudoers`, `"${bin}:/usr/sbin:/usr/bin:/sbin:/bin"`, `"${directory}/secure"`);
    edit(`${directory}/passwd`, `${directory}:/bin/tcsh`, `${directory}:${shell}`);
    writeFileSync(
      `${bin}/node`,
      `#!/bin/sh\n${command`echo $$ >> ${directory}/serve.pids; exec ${process.execPath} "$@"`}\n`,
      { mode: 0o755 },
    );
    const run = () => json(server.flags, home, server.url(dest));
    return { bin, dest, server, run };
  }

  test('the one that sudoers names is used', async () => {
    const { run, server, dest } = await setUp((bin) => `${bin}/snapferry serve`, '/usr/bin/fish');
    expect([(await run()).status, visible(dest).length, server.servePids().length > 0]).toEqual([0, 1, true]);
  });

  test.each([
    ['lets the user set PATH', (bin: string) => `SETENV: ${bin}/snapferry serve`],
    ['names node', (bin: string) => `${bin}/node ${bin}/snapferry serve`],
  ])('env finds node if sudoers %s', async (_, allowed) => {
    const { run, bin, server, dest } = await setUp(allowed);
    sh`ln -sf ${BIN} ${bin}/snapferry`;
    expect([(await run()).status, visible(dest).length, server.servePids().length > 0]).toEqual([0, 1, true]);
  });

  test('secure_path is named if nothing can be run', async () => {
    const { run, bin } = await setUp((bin) => `${bin}/snapferry serve`);
    sh`ln -sf ${BIN} ${bin}/snapferry`;
    expect((await run()).error.message).toMatch(
      /bin\/snapferry', but sudo .*secure_path must have node.*No such file/s,
    );
  });
});

test("a lock whose session is busy with another volume's stream is there for the next volume", async () => {
  const { home, dest } = makePair();
  const server = await sshd();
  await withConnections({ log: SILENT, signal: new AbortController().signal }, async (connections) => {
    const settings = { ...DEFAULT_SSH, key: `${server.directory}/key`, options: server.options };
    const host = await connections.host({ user: 'root', host: '127.0.0.1', port: server.port }, settings);
    await host.prepareFolder(dest);
    const path = `${dest}/.snapferry/target.lock`;
    const lock = await host.tryLock(path);
    const request = { snapshot: snapshot(home, `${home}-taken`), parent: undefined, resume: undefined };
    const link = { bytesPerSecond: undefined, compress: false, stallSeconds: 0 };
    const stream = await host.send(
      { ...request, format: { version: 1, compressed: false }, link },
      connections.context.signal,
    );
    await lock.release();
    const again = await host.tryLock(path);
    await stream.finish(undefined, true).catch(() => {});
    expect(again).toBeDefined();
  });
});
