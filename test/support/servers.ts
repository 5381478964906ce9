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

/** A status, alone or with more. For 0 the server stays silent. */
type Answer = number | { status: number; headers?: object; text?: string };

/** Gives each of `answers` in turn and then 200, or what a function makes of the request. */
export async function webhookServer(answers: Answer[] | ((request) => Answer) = [], certificate = undefined) {
  const requests = [];
  const handle = async (request, response) => {
    const { method, url, headers } = request;
    const heard = { method, url, headers, body: Buffer.concat(await request.toArray()).toString() };
    const index = requests.push(heard) - 1;
    const given = await (Array.isArray(answers) ? (answers[index] ?? 200) : answers(heard));
    const answer = typeof given === 'number' ? { status: given } : given;
    if (answer.status === 0) return;
    response.writeHead(answer.status, { location: '/elsewhere', ...answer.headers });
    response.end(answer.text ?? `${url} ${JSON.stringify(headers)}`);
  };
  const port = await listen(certificate ? createHttpsServer(certificate, handle) : createHttpServer(handle));
  return { requests, host: `127.0.0.1:${port}` };
}

/**
 * Enough of SMTP to take a mail. One that refuses the login repeats the password, as a careless server might.
 * `replies` has the first replies to a line, to `.` or to `greeting`; an empty one is silence.
 */
export async function smtpServer({
  tls = 'none',
  certificate = undefined,
  refusesLogin = false,
  offersLogin = true,
  replies = {} as Record<string, string[]>,
} = {}) {
  const logins: { login: string; encrypted: boolean }[] = [];
  const mails: { envelope: string[]; text: string; encrypted: boolean }[] = [];
  const converse = (socket: Socket): void => {
    const reply = (text: string) => socket.write(`${text}\r\n`);
    const envelope: string[] = [];
    let [pending, inData] = ['', false];
    const onLine = (line: string) => {
      const [verb, , token = ''] = line.split(' ');
      const scripted = replies[line]?.shift();
      if (scripted !== undefined) return scripted && reply(scripted);
      if (verb === 'EHLO') {
        const upgrade = tls === 'starttls' && !socket.encrypted ? '250-STARTTLS\r\n' : '';
        return reply(`250-test\r\n${upgrade}250 ${offersLogin ? 'AUTH PLAIN' : 'HELP'}`);
      }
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
        if (inData)
          mails.push({ envelope, text: pending.replaceAll('=\r\n', ''), encrypted: socket.encrypted === true });
        onLine(inData ? '.' : pending.trim());
        pending = '';
      });
  };
  const greet = (socket: Socket): void => {
    const greeting = replies.greeting?.shift() ?? '220 test';
    if (greeting) socket.write(`${greeting}\r\n`);
    converse(socket);
  };
  const port = await listen(tls === 'ssl' ? createTlsServer(certificate, greet) : createServer(greet));
  return { logins, mails, port };
}
