import { type Service, setsParameter, type WebhookSettings } from '../../plan/notifications.js';
import type { RunEvent } from './event.js';
import { fitText } from './fit.js';
import type { Message } from './http.js';

// What each service wants to be sent.

const DISCORD_LIMIT = 2000;
/** Slack splits a longer text, and ntfy makes an attachment of 4096 bytes or more. */
const TEXT_LIMIT = 4000;
const SLACK_ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;' };

function slackKeys({ summary, details }: RunEvent, room = TEXT_LIMIT): object {
  const escaped = (text: string): string => text.replace(/[&<>]/g, (sign) => SLACK_ENTITIES[sign] ?? sign);
  return { text: fitText(`${summary}\n${details}`, room, escaped), mrkdwn: false };
}

/** A code block keeps paths from being read as Markdown. A zero-width space keeps their backticks from ending it. */
function discordKeys({ summary, details }: RunEvent, room = DISCORD_LIMIT): object {
  const framed = (text: string): string => `${summary}\n\`\`\`\n${text}\n\`\`\``;
  const fitted = fitText(details, room - Buffer.byteLength(framed('')), (text) => text.replaceAll('`', '`\u200b'));
  return { content: framed(fitted), allowed_mentions: { parse: [] } };
}

/** Gotify's app makes a sound from priority 4, and shows a pop-up from 8. */
function gotifyKeys({ summary, details, status }: RunEvent, room = TEXT_LIMIT): object {
  return { title: summary, message: fitText(details, room), priority: status === 'success' ? 4 : 8 };
}

/** Each service passes over the keys of the others. */
const genericKeys = (event: RunEvent, room?: number): object => ({
  ...event,
  ...slackKeys(event, room),
  ...discordKeys(event, room),
  ...gotifyKeys(event, room),
});

const asJson = (url: string | URL, keys: object): Message => ({
  url: new URL(url),
  headers: { 'Content-Type': 'application/json' },
  body: JSON.stringify(keys),
});

export const asText = (url: URL, body: string, headers: Record<string, string> = {}): Message => ({
  url,
  headers: { 'Content-Type': 'text/plain; charset=utf-8', ...headers },
  body,
});

/** RFC 2047, for what is not ASCII. */
const headerValue = (text: string): string =>
  /^[ -~]*$/.test(text) ? text : `=?UTF-8?B?${Buffer.from(text).toString('base64')}?=`;

function ntfyMessage(settings: WebhookSettings, { summary, details, status }: RunEvent): Message {
  const url = new URL(settings.url);
  url.pathname = url.pathname.replace(/\/+$/, '');
  // Our headers would overrule what the user has set under another of a parameter's names.
  const hasTitle = setsParameter(settings, ['title', 't']);
  const isUrgent = status !== 'success' && !setsParameter(settings, ['priority', 'prio', 'p']);
  return asText(url, fitText(hasTitle ? `${summary}\n${details}` : details, TEXT_LIMIT), {
    ...(!hasTitle && { 'X-Title': headerValue(summary) }),
    ...(isUrgent && { 'X-Priority': '4' }),
  });
}

function discordMessage(settings: WebhookSettings, event: RunEvent): Message {
  const url = new URL(settings.url);
  // Without it, Discord does not tell of a message that it drops.
  if (!url.searchParams.has('wait')) url.searchParams.set('wait', 'true');
  return asJson(url, discordKeys(event));
}

export const MESSAGES: Record<
  Exclude<Service, 'healthchecks'>,
  (settings: WebhookSettings, event: RunEvent) => Message
> = {
  generic: ({ url }, event) => asJson(url, genericKeys(event)),
  slack: ({ url }, event) => asJson(url, slackKeys(event)),
  gotify: ({ url }, event) => asJson(url, gotifyKeys(event)),
  discord: discordMessage,
  ntfy: ntfyMessage,
};

export const isLong = ({ body }: Message): boolean => Buffer.byteLength(body) > TEXT_LIMIT;

/** The generic body with every key, but with its texts and lists cut until it is no longer long. */
export function shortMessage({ url }: WebhookSettings, event: RunEvent): Message {
  const within = (room: number): Message => {
    const first = (lines: string[]): string[] => lines.slice(0, 2).map((line) => fitText(line, room / 2));
    return asJson(url, {
      ...genericKeys(event, room),
      details: fitText(event.details, room),
      errors: first(event.errors),
      warnings: first(event.warnings),
    });
  };
  // JSON's escapes make the length hard to foresee.
  return [600, 400, 250].map(within).find((message) => !isLong(message)) ?? within(150);
}
