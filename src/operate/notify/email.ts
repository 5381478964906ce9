import MailComposer from 'nodemailer/lib/mail-composer';
import { withoutCredentials, withoutSecrets } from '../../base/secrets.js';
import type { EmailSettings } from '../../plan/notifications.js';
import type { RunEvent } from './event.js';
import { type Refusal, type Retrying, withRetries } from './retry.js';
import { handOver, type Mail } from './smtp.js';

async function compose({ from, to }: EmailSettings, { summary, details }: RunEvent): Promise<Mail> {
  const message = new MailComposer({
    from,
    to,
    subject: `[snapferry] ${summary}`,
    text: `${withoutCredentials(details)}\n`,
    headers: { 'Auto-Submitted': 'auto-generated' },
  }).compile();
  const envelope = message.getEnvelope();
  return { from: envelope.from || '', to: envelope.to, content: await message.build() };
}

/** A retry goes only to those whom the server has put off, so that nobody gets the mail twice. */
export async function sendEmail(settings: EmailSettings, event: RunEvent, retrying: Retrying): Promise<void> {
  const { user, password = '' } = settings;
  const mail = await compose(settings, event);
  const refusedForGood: string[] = [];
  const attempt = async (): Promise<Refusal | undefined> => {
    const { refusal, rejected = [] } = await handOver(settings, mail);
    const named = ({ recipient, reason }: (typeof rejected)[number]): string =>
      `the server refused ${recipient}: ${reason}`;
    const deferred = rejected.filter(({ mayPass }) => mayPass);
    refusedForGood.push(...rejected.filter(({ mayPass }) => !mayPass).map(named));
    if (!refusal) mail.to = deferred.map(({ recipient }) => recipient);
    const reasons = [refusal?.reason ?? [], deferred.map(named), refusedForGood].flat();
    if (reasons.length === 0) return undefined;
    return {
      reason: withoutSecrets(reasons.join('; '), [password, `\0${user}\0${password}`]),
      mayPass: refusal?.mayPass ?? deferred.length > 0,
    };
  };
  await withRetries(attempt, retrying);
}
