import { readFileSync } from 'node:fs';
import { createServer as createHttpServer } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { createServer, type Server, type Socket } from 'node:net';
import { createServer as createTlsServer, TLSSocket } from 'node:tls';
import { onCleanup, scratch } from './disk.js';
import { sh } from './shell.js';

export function makeCertificate() {
  const directory = scratch();
  sh`cd ${directory}; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test -addext subjectAltName=IP:127.0.0.1`;
  return { path: `${directory}/cert`, cert: readFileSync(`${directory}/cert`), key: readFileSync(`${directory}/key`) };
}

async function listen(server: Server): Promise<number> {
  const sockets: Socket[] = [];
  server.on('connection', (socket) => sockets.push(socket));
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  onCleanup(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return server.address().port;
}

/** Answers with each of `statuses` in turn, and then with 200. For 0 it stays silent. */
export async function webhookServer(statuses: number[] = [], certificate = undefined) {
  const requests = [];
  const handle = async (request, response) => {
    const { method, url, headers } = request;
    const body = (await request.toArray()).join('');
    const status = statuses[requests.push({ method, url, headers, body }) - 1] ?? 200;
    if (status !== 0) response.writeHead(status, { location: '/elsewhere' }).end(`${url} ${JSON.stringify(headers)}`);
  };
  const port = await listen(certificate ? createHttpsServer(certificate, handle) : createHttpServer(handle));
  return { requests, host: `127.0.0.1:${port}` };
}

/** Enough of SMTP to take a mail. One that refuses the login repeats the password, as a careless server might. */
export async function smtpServer({ tls = 'none', certificate = undefined, refusesLogin = false } = {}) {
  const logins: { login: string; encrypted: boolean }[] = [];
  const mails: { envelope: string[]; text: string }[] = [];
  const converse = (socket: Socket): void => {
    const reply = (text: string) => socket.write(`${text}\r\n`);
    const envelope: string[] = [];
    let [pending, inData] = ['', false];
    const onLine = (line: string) => {
      const [verb, , token = ''] = line.split(' ');
      if (verb === 'EHLO')
        return reply(`250-test\r\n${tls === 'starttls' && !socket.encrypted ? '250-STARTTLS\r\n' : ''}250 AUTH PLAIN`);
      if (verb === 'STARTTLS') {
        if (tls !== 'starttls') return reply('502 no');
        reply('220 go on');
        return converse(new TLSSocket(socket.removeAllListeners('data'), { isServer: true, ...certificate }));
      }
      if (verb === 'AUTH') {
        const login = Buffer.from(token, 'base64').toString().replaceAll('\0', ' ').trim();
        logins.push({ login, encrypted: socket.encrypted === true });
        return reply(refusesLogin ? `535 refused ${login} ${token}` : '235 welcome');
      }
      if (verb === 'MAIL' || verb === 'RCPT') envelope.push(line);
      inData = verb === 'DATA';
      return reply(inData ? '354 go on' : '250 ok');
    };
    socket
      .on('error', () => {})
      .on('data', (chunk) => {
        pending += chunk;
        if (!pending.endsWith(inData ? '\r\n.\r\n' : '\r\n')) return;
        if (inData) mails.push({ envelope, text: pending.replaceAll('=\r\n', '') });
        onLine(inData ? '.' : pending.trim());
        pending = '';
      });
  };
  const greet = (socket: Socket): void => {
    socket.write('220 test\r\n');
    converse(socket);
  };
  const port = await listen(tls === 'ssl' ? createTlsServer(certificate, greet) : createServer(greet));
  return { logins, mails, port };
}
