import { expect, test } from 'vitest';
import { parseConfig } from '../../../src/config/load.js';
import { makeCertificate, smtpServer } from '../../support/servers.js';
import { email, LOGIN, sendTests } from './tables.js';

const ALLOWED = `${LOGIN}smtp_tls = "none"`;
const OFFERS = { tls: 'starttls' };
const broken = (reply: string) => ({ ...OFFERS, replies: { STARTTLS: [reply] } });

test.each([
  ['a trusted server', { ...OFFERS, isTrusted: true }, LOGIN, ['encrypted login', 'encrypted mail']],
  ['a self-signed server, without a password', OFFERS, '', ['encrypted mail']],
  ['a self-signed server that wants no login', { ...OFFERS, offersLogin: false }, LOGIN, ['encrypted mail']],
  ['a self-signed server, with smtp_tls = none', OFFERS, ALLOWED, ['encrypted login', 'encrypted mail']],
  ['a server without TLS, without a password', {}, '', ['clear mail']],
  ['a server that refuses its STARTTLS, without a password', broken('454 no'), '', ['clear mail']],
  ['a server whose handshake fails, without a password', { ...OFFERS, certificate: {} }, '', ['clear mail']],
  [
    'a server whose STARTTLS fails once',
    { ...broken('454 no'), isTrusted: true },
    LOGIN,
    ['encrypted login', 'encrypted mail'],
  ],
])('mail arrives at %s', async (_name, server, keys, expected) => {
  const certificate = makeCertificate();
  const { port, logins, mails } = await smtpServer({ certificate, ...server });
  const env = server.isTrusted ? { NODE_EXTRA_CA_CERTS: certificate.path } : {};
  expect((await sendTests(email(port, keys), { env })).notifications).toMatchObject([{ status: 'sent' }]);
  const seen = (what: string) => (each) => `${each.encrypted ? 'encrypted' : 'clear'} ${what}`;
  expect([...logins.map(seen('login')), ...mails.map(seen('mail'))]).toEqual(expected);
});

test.each([
  ['offers no TLS', {}, '127.0.0.1', /offers no TLS/],
  ['refuses its STARTTLS', broken('530 no'), '127.0.0.1', /STARTTLS failed.*530 no/],
  ['is self-signed', OFFERS, '127.0.0.1', /SELF_SIGNED.*NODE_EXTRA_CA_CERTS/],
  ['has the certificate of another name', { ...OFFERS, isTrusted: true }, 'localhost', /ALTNAME/],
])('no password goes to a server that %s', async (_name, server, host, cause) => {
  const certificate = makeCertificate();
  const { port, logins, mails } = await smtpServer({ certificate, ...server });
  const env = server.isTrusted ? { NODE_EXTRA_CA_CERTS: certificate.path } : {};
  const [{ reason }] = (await sendTests(email(port, LOGIN, host), { env })).notifications;
  expect([logins, mails]).toEqual([[], []]);
  expect(reason).toMatch(cause);
  expect(reason).toContain('smtp_tls = "none"');
});

test('port 465 means TLS from the start, unless the file says otherwise', () => {
  const tlsOf = (keys: string): string => parseConfig(email(465, keys), 'file').notifications.email.tls;
  expect(['', 'smtp_tls = "starttls"'].map(tlsOf)).toEqual(['ssl', 'starttls']);
});

const [ONE, TWO] = ['RCPT TO:<one@example.org>', 'RCPT TO:<two@example.org>'];

test.each([
  ['a silent server', { greeting: [''] }, [[ONE, TWO]], 'sent'],
  ['a busy server', { greeting: ['421 busy'] }, [[ONE, TWO]], 'sent'],
  ['one recipient that is put off', { [TWO]: ['450 later'] }, [[ONE], [TWO]], 'sent'],
  ['one unknown and one put off', { [ONE]: ['550 who'], [TWO]: ['450 later'] }, [[TWO]], /one@example.org.*550 who/],
  ['a refusal for good', { DATA: ['554 never'] }, [], /554 never/],
  ['a mail that is not confirmed', { '.': [''] }, [[ONE, TWO]], /did not confirm/],
])('after %s, nobody gets the mail twice', async (_name, replies, recipients, outcome) => {
  const { port, mails } = await smtpServer({ replies });
  const [{ status, reason }] = (await sendTests(email(port, 'timeout = 1'))).notifications;
  expect(reason ?? status).toMatch(outcome);
  expect(mails.map(({ envelope }) => envelope.slice(1))).toEqual(recipients);
});
