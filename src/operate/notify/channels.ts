import type { Context } from '../../base/context.js';
import { printable, quote } from '../../base/text.js';
import type { EmailSettings, Notifications, Occasions, Service, WebhookSettings } from '../../plan/notifications.js';
import type { RunEvent } from './event.js';
import type { Retrying } from './retry.js';

/** One enabled notification. Nothing in it that is text holds a secret. */
export interface Channel extends Occasions {
  /** Its table in the config file. */
  name: keyof Notifications;
  service: Service | 'smtp';
  destination: string;
  /** Follows "cannot". */
  action: string;
  /** `signal` ends the retries. */
  send(event: RunEvent, signal?: AbortSignal): Promise<void>;
  /** Only where the start of a backup is to be told. */
  sendStart?: ((signal: AbortSignal) => Promise<void>) | undefined;
}

type Log = Context['log'];

const retrying = (action: string, log: Log, signal: AbortSignal | undefined): Retrying => ({
  signal,
  onRetry: (reason) => log.info(`trying again to ${action}: ${printable(reason)}`),
});

function webhookChannel(name: Channel['name'], settings: WebhookSettings, log: Log): Channel {
  const { service, onStart, onSuccess, onFailure } = settings;
  // The rest of a webhook's URL is often its secret.
  const destination = new URL(settings.url).origin;
  const action = `${name === 'webhook' ? 'call the webhook' : 'ping healthchecks'} at ${destination}`;
  return {
    name,
    service,
    destination,
    action,
    onSuccess,
    onFailure,
    send: async (event, signal) =>
      (await import('./webhook.js')).callWebhook(settings, event, retrying(action, log, signal)),
    sendStart: onStart
      ? async (signal) => (await import('./healthchecks.js')).pingStart(settings, retrying(action, log, signal))
      : undefined,
  };
}

function emailChannel(settings: EmailSettings, log: Log): Channel {
  const { host, port, onSuccess, onFailure } = settings;
  const action = `send the email through ${quote(host)}`;
  return {
    name: 'email',
    service: 'smtp',
    destination: `${printable(host)}:${port}`,
    action,
    onSuccess,
    onFailure,
    send: async (event, signal) =>
      (await import('./email.js')).sendEmail(settings, event, retrying(action, log, signal)),
  };
}

export function channelsOf({ webhook, healthchecks, email }: Notifications, log: Log): Channel[] {
  return [
    webhook ? webhookChannel('webhook', webhook, log) : [],
    healthchecks ? webhookChannel('healthchecks', healthchecks, log) : [],
    email ? emailChannel(email, log) : [],
  ].flat();
}
