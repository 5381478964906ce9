import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { tmpdir } from 'node:os';
import { afterAll, beforeAll } from 'vitest';
import { onCleanup, scratch } from '../support/disk.js';
import { ROOT, sh, start, until } from '../support/shell.js';
import { freePort } from '../support/sshd.js';

const ADD = ['PutObject', 'CreateMultipartUpload', 'UploadPart', 'CompleteMultipartUpload', 'ListBucket'];
/** What a bucket's policy allows the key `limited`. The server itself enforces that. */
const RIGHTS = { 'add and list': ADD, 'add, list and read': [...ADD, 'GetObject'] };
const COLD_CLASSES = ['GLACIER', 'DEEP_ARCHIVE'];

const credentials = (name) => ({ name, credentials: [{ accessKey: name, secretKey: `${name}-secret` }] });
const remote = (name, key, port, more = '') =>
  `[${name}]\ntype = s3\nprovider = Other\naccess_key_id = ${key}\nsecret_access_key = ${key}-secret\nendpoint = http://127.0.0.1:${port}\n${more}\n`;

/**
 * Stands before the server, and notes each object that is written. It adds what SeaweedFS lacks: a cold object cannot be read
 * until it is thawed, and `fault` can answer a request with a status, or never.
 */
async function startFront(serverPort: number) {
  const front = { port: await freePort(), written: [], cold: new Map(), thawed: new Set(), fault: undefined };
  const server = createServer((incoming, outgoing) => {
    const { method, url, headers } = incoming;
    const { pathname, searchParams: query } = new URL(url, 'http://front');
    const key = decodeURIComponent(pathname).split('/').slice(3).join('/');
    const refuse = (status, code) =>
      incoming.resume().on('end', () => outgoing.writeHead(status).end(`<Error><Code>${code}</Code></Error>`));
    const fault = front.fault?.(method, key);
    if (fault === 'stall') return;
    if (fault) return refuse(fault, 'SlowDown');
    if (query.has('restore')) return front.thawed.add(key) && incoming.resume().on('end', () => outgoing.end());
    if (method === 'GET' && front.cold.has(key) && !front.thawed.has(key)) return refuse(403, 'InvalidObjectState');
    if (COLD_CLASSES.includes(headers['x-amz-storage-class'])) front.cold.set(key, headers['x-amz-storage-class']);
    const onward = request({ host: '127.0.0.1', port: serverPort, method, path: url, headers }, (answer) => {
      const makesObject = method === (query.has('uploadId') ? 'POST' : 'PUT');
      if (makesObject && key && answer.statusCode === 200) front.written.push(key);
      answer.pipe(outgoing.writeHead(answer.statusCode, answer.headers));
    });
    incoming.pipe(onward.on('error', () => outgoing.destroy()));
    outgoing.on('close', () => onward.destroy());
  });
  await new Promise((resolve) => server.listen(front.port, '127.0.0.1', () => resolve(undefined)));
  onCleanup(() => {
    server.close();
    server.closeAllConnections();
  });
  return front;
}

/** One SeaweedFS on loopback for the tests of a file. Returns a function that makes a bucket in it. */
export function useS3() {
  let [port, buckets] = [0, 0];
  let stop: () => Promise<void>;
  beforeAll(async () => {
    const directory = mkdtempSync(`${tmpdir()}/snapferry-s3-`);
    const identities = [{ ...credentials('admin'), actions: ['Admin'] }, credentials('limited')];
    writeFileSync(`${directory}/s3.json`, JSON.stringify({ identities }));
    const ports = new Set();
    while (ports.size < 8) ports.add(await freePort());
    const names = ['s3', 'master', 'volume', 'filer'].flatMap((part) => [`${part}.port`, `${part}.port.grpc`]);
    port = Number([...ports][0]);
    const flags = `server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -master.raftHashicorp
      -master.volumeSizeLimitMB=64 -volume.max=500 -volume.minFreeSpace=0 -filer.localSocket=filer.sock
      -s3 -s3.config=s3.json -s3.localSocket=s3.sock -s3.port.iceberg=0`.split(/\s+/);
    const args = [...flags, ...[...ports].map((each, index) => `-${names[index]}=${each}`)];
    const server = start(`${ROOT}/.tools/bin/weed`, args, { cwd: directory });
    stop = async () => {
      server.child.kill('SIGKILL');
      await server.finished;
      rmSync(directory, { recursive: true });
    };
    const answers = () => fetch(`http://127.0.0.1:${port}`).then(Boolean, () => false);
    await Promise.race([until(answers), server.finished.then(({ stderr }) => Promise.reject(new Error(stderr)))]);
  });
  afterAll(() => stop());

  return async ({ rights = undefined, settings = '' } = {}) => {
    const [bucket, front, config] = [`bucket${++buckets}`, await startFront(port), `${scratch()}/rclone.conf`];
    writeFileSync(
      config,
      remote('s3', rights ? 'limited' : 'admin', front.port, settings) + remote('admin', 'admin', port),
    );
    const env = { RCLONE_CONFIG: config, RCLONE_LOW_LEVEL_RETRIES: '1', AWS_CA_BUNDLE: undefined };
    /** rclone with every right, past the front. */
    const admin = (...args) => sh`env -u AWS_CA_BUNDLE rclone --config ${config} ${args}`;
    admin('mkdir', `admin:${bucket}`);
    if (rights) {
      const Resource = [`arn:aws:s3:::${bucket}`, `arn:aws:s3:::${bucket}/*`];
      const Statement = [
        { Effect: 'Allow', Principal: '*', Action: RIGHTS[rights].map((each) => `s3:${each}`), Resource },
      ];
      sh`curl -sf --noproxy '*' --aws-sigv4 aws:amz:us-east-1:s3 -u admin:admin-secret -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' \
        -X PUT -d ${JSON.stringify({ Version: '2012-10-17', Statement })} ${`http://127.0.0.1:${port}/${bucket}?policy=`}`;
    }
    const folder = `admin:${bucket}/store`;
    const objects = () => admin('lsf', '-R', '--files-only', folder).split('\n').sort();
    return { url: `rclone:s3:${bucket}/store`, adminUrl: `rclone:${folder}`, folder, env, front, admin, objects };
  };
}
