import { createTransport } from 'nodemailer';
import { withoutCredentials, withoutSecrets } from '../../base/secrets.js';
import type { EmailSettings } from '../../plan/notifications.js';
import type { RunEvent } from './event.js';

const TIMEOUT_MS = 30_000;

export async function sendEmail(
  { host, port, tls, user, password = '', from, to }: EmailSettings,
  event: RunEvent,
): Promise<void> {
  const transport = createTransport({
    host,
    port,
    secure: tls === 'ssl',
    // A server that does not offer STARTTLS must not get the password in the clear.
    requireTLS: tls === 'starttls',
    ignoreTLS: tls === 'none',
    auth: user === undefined ? undefined : { user, pass: password },
    connectionTimeout: TIMEOUT_MS,
    greetingTimeout: TIMEOUT_MS,
    socketTimeout: TIMEOUT_MS,
  });
  try {
    const { rejected } = await transport.sendMail({
      from,
      to,
      subject: `[snapferry] ${event.summary}`,
      text: `${withoutCredentials(event.details)}\n`,
      headers: { 'Auto-Submitted': 'auto-generated' },
    });
    if (rejected.length > 0) throw new Error(`the server refused ${rejected.join(', ')}`);
  } catch (thrown) {
    throw new Error(withoutSecrets((thrown as Error).message, [password, `\0${user}\0${password}`]));
  } finally {
    transport.close();
  }
}
