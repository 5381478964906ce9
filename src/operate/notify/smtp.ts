import { Readable } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import SMTPConnection from 'nodemailer/lib/smtp-connection';
import type { EmailSettings } from '../../plan/notifications.js';
import { isPassingFault, type Refusal } from './retry.js';

export interface Mail {
  from: string;
  to: string[];
  content: Buffer;
}

/** What became of a mail in one attempt. */
export interface Handover {
  /** Recipients that the server did not take, while it took others or answered for each. */
  rejected?: (Refusal & { recipient: string })[];
  /** Why it went to nobody. */
  refusal?: Refusal & { inStartTls?: boolean; isUnconfirmed?: boolean };
}

interface SmtpFault extends Error {
  code?: string | undefined;
  originalCode?: string | undefined;
  responseCode?: number | undefined;
  recipient?: string | undefined;
  rejectedErrors?: SmtpFault[] | undefined;
}

const LINK_FAULTS = ['ECONNECTION', 'EDNS', 'ETIMEDOUT'];

function refusalOf({ message, code = '', originalCode, responseCode }: SmtpFault): Refusal {
  const mayPass = responseCode ? responseCode < 500 : LINK_FAULTS.includes(code) || isPassingFault(originalCode);
  return { reason: message.trim() || (originalCode ?? code), mayPass };
}

const rejectedOf = (faults: SmtpFault[] = []): Handover => ({
  rejected: faults.map((fault) => ({ ...refusalOf(fault), recipient: fault.recipient ?? '' })),
});

/** Why the password must not go over this connection. */
function dangerOf({ secure, _socket }: SMTPConnection): string | undefined {
  const allow = 'allow it with smtp_tls = "none"';
  if (!secure) return `the password was not sent, since the server offers no TLS. Use another smtp_port, or ${allow}`;
  const { authorized, authorizationError } = _socket as TLSSocket;
  return authorized
    ? undefined
    : `the password was not sent, since the server's certificate cannot be verified (${authorizationError}). Name its authority in NODE_EXTRA_CA_CERTS, or ${allow}`;
}

function converse(settings: EmailSettings, { from, to, content }: Mail, ignoreTLS: boolean): Promise<Handover> {
  const { host, port, tls, user, password: pass = '' } = settings;
  const needsTls = tls === 'ssl' || tls === 'starttls';
  const timeout = settings.timeoutSeconds * 1000;
  const connection = new SMTPConnection({
    host,
    port,
    secure: tls === 'ssl',
    requireTLS: tls === 'starttls',
    ignoreTLS,
    // Where plain text would do, any certificate is better than none. The login has a check of its own.
    tls: needsTls ? {} : { rejectUnauthorized: false },
    dnsTimeout: timeout,
    connectionTimeout: timeout,
    greetingTimeout: timeout,
    socketTimeout: timeout,
  });
  const body = Readable.from([content]);
  return new Promise<Handover>((resolve) => {
    const fail = (fault: SmtpFault): void => {
      if (fault.rejectedErrors?.length) resolve(rejectedOf(fault.rejectedErrors));
      // A server that has the whole mail has most likely queued it, and would deliver a second one too.
      else if (body.readableEnded && !fault.responseCode)
        resolve({
          refusal: {
            reason: `the server took it, but did not confirm: ${fault.message}`,
            mayPass: false,
            isUnconfirmed: true,
          },
        });
      else {
        const inStartTls = !needsTls && (fault.code === 'ETLS' || connection.upgrading === true);
        resolve({ refusal: { ...refusalOf(fault), inStartTls } });
      }
    };
    const send = (): void =>
      connection.send({ from, to }, body, (fault, info) =>
        fault ? fail(fault) : resolve(rejectedOf(info?.rejectedErrors)),
      );
    connection.on('error', fail).connect((fault) => {
      if (fault) return fail(fault);
      if (user === undefined || !connection.allowsAuth) return send();
      const danger = tls === 'none' ? undefined : dangerOf(connection);
      if (danger) return resolve({ refusal: { reason: danger, mayPass: false } });
      connection.login({ user, pass }, (refused) => (refused ? fail(refused) : send()));
    });
  }).finally(() => connection.close());
}

/** One attempt. A server whose STARTTLS is broken is treated as one that offers none. */
export async function handOver(settings: EmailSettings, mail: Mail): Promise<Handover> {
  const first = await converse(settings, mail, false);
  if (!first.refusal?.inStartTls) return first;
  const plain = await converse(settings, mail, true);
  if (!plain.refusal) return plain;
  return {
    refusal: {
      reason: `STARTTLS failed (${first.refusal.reason}), and then: ${plain.refusal.reason}`,
      mayPass: plain.refusal.mayPass || (first.refusal.mayPass && !plain.refusal.isUnconfirmed),
    },
  };
}
